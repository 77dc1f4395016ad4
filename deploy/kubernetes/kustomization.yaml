# Create the Secret first, set the image below, and run: kubectl apply -k deploy/kubernetes
#   kubectl create secret generic fencepost --from-env-file=fencepost.env
# It holds FENCEPOST_POSTGRES_URL, FENCEPOST_REDIS_URL and FENCEPOST_HTTP_ADMIN_TOKEN.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - worker.yaml
  - patrol.yaml
images:
  - name: fencepost
    newName: fencepost # where you pushed the image built from deploy/Dockerfile
    newTag: latest
# The ConfigMap is named after its content, so a changed config restarts the workers.
configMapGenerator:
  - name: fencepost
    files: [fencepost.yaml]
