apiVersion: apps/v1
kind: Deployment
metadata:
  name: fencepost
spec:
  replicas: 2 # one leads, the other stands by
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: fencepost, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fencepost, app.kubernetes.io/component: worker}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9455"
    spec:
      terminationGracePeriodSeconds: 45
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: fencepost, app.kubernetes.io/component: worker}
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: fencepost}
      containers:
        - name: worker
          image: fencepost
          command: [cdcworker, run, -c, /etc/fencepost/fencepost.yaml]
          ports:
            - {name: http, containerPort: 9455}
          # A restart cures no outage of PostgreSQL or Redis, so liveness depends on neither.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          envFrom:
            - secretRef: {name: fencepost}
          volumeMounts:
            - {name: config, mountPath: /etc/fencepost, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: fencepost
spec:
  # The page and the metrics matter most when no worker is ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: fencepost, app.kubernetes.io/component: worker}
  ports:
    - {name: http, port: 9455, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fencepost
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: fencepost, app.kubernetes.io/component: worker}
