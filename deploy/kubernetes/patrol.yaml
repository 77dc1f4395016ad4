apiVersion: batch/v1
kind: CronJob
metadata:
  name: fencepost-patrol
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 300
  jobTemplate:
    spec:
      backoffLimit: 1
      activeDeadlineSeconds: 3600 # the next run resumes a pass that was cut short
      template:
        metadata:
          labels: {app.kubernetes.io/name: fencepost, app.kubernetes.io/component: patrol}
        spec:
          restartPolicy: Never
          enableServiceLinks: false
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - name: config
              configMap: {name: fencepost}
          containers:
            - name: patrol
              image: fencepost
              command: [repair, patrol, -c, /etc/fencepost/fencepost.yaml]
              resources:
                requests: {cpu: 100m, memory: 64Mi}
                limits: {memory: 256Mi}
              envFrom:
                - secretRef: {name: fencepost}
              volumeMounts:
                - {name: config, mountPath: /etc/fencepost, readOnly: true}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
