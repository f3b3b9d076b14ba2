# Set the image and the store, put the store's credentials in a secret named pwse-refine-store, then:
#   kubectl apply -f cluster/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: pwse-refine
spec:
  entrypoint: >-
    pwse-refine run /home/ray/configs/chain_4d.toml --out s3://my-bucket/chain_4d.zarr --resume
    --address auto --rounds 200 --pieces 500 --batch 64
  backoffLimit: 5  # each retry gets a new cluster, and resumes from the store
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # KubeRay makes a secret and gives it to every pod
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head only coordinates
        disable-usage-stats: "true"
      template:
        spec:
          containers:
            - name: head
              image: pwse-refine:latest
              envFrom:
                - secretRef:
                    name: pwse-refine-store
              resources:
                limits: {cpu: "2", memory: 4Gi}
    workerGroupSpecs:
      - groupName: solvers
        replicas: 4
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: pwse-refine:latest
                resources:
                  limits: {cpu: "8", memory: 14Gi}
