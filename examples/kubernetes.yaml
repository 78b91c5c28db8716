# This has not been run. First:
#   kubectl create secret generic gradcode --from-literal=secret=$(openssl rand -hex 16)
apiVersion: v1
kind: Service
metadata: {name: train}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {job-name: train}
---
apiVersion: batch/v1
kind: Job
metadata: {name: train}
spec:
  completionMode: Indexed  # A lost pod is replaced by one with the same index.
  completions: 4
  parallelism: 4
  backoffLimit: 100
  template:
    spec:
      subdomain: train
      restartPolicy: Never
      containers:
        - name: train
          image: your-image
          command: [bash, -c]
          args:
            - >-
              exec torchrun --nnodes=4 --node-rank=$JOB_COMPLETION_INDEX --nproc-per-node=8
              --master-addr=train-0.train --master-port=29500
              -m torch_gradcode.supervise --hung-after 120 train.py
          env:
            - name: GRADCODE_SECRET
              valueFrom: {secretKeyRef: {name: gradcode, key: secret}}
          resources: {limits: {nvidia.com/gpu: 8}}
