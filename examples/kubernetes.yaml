# This has not been run. It needs Kubernetes 1.31 or later. First:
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
  completionMode: Indexed  # A lost pod is replaced by one with the same index, and so is the first.
  completions: 4
  parallelism: 4
  backoffLimit: 100
  successPolicy:  # The job is done when the first host is. A pod that came too late would wait for it.
    rules: [{succeededIndexes: "0"}]
  template:
    spec:
      subdomain: train
      restartPolicy: Never
      tolerations:  # By default, the pod of a lost node is replaced only after five minutes.
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      volumes:  # A container's own /dev/shm has 64 MiB, too little for NCCL and for a DataLoader's workers.
        - {name: shm, emptyDir: {medium: Memory}}
      containers:
        - name: train
          image: your-image
          command: [bash, -c]
          args:
            - >-
              exec torchrun --nnodes=4 --nproc-per-node=8 --rdzv-backend=gradcode
              --rdzv-endpoint=train-0.train,train-1.train,train-2.train,train-3.train
              --rdzv-conf=rank=$JOB_COMPLETION_INDEX
              -m torch_gradcode.supervise --hung-after 120 train.py
          env:
            - name: GRADCODE_SECRET
              valueFrom: {secretKeyRef: {name: gradcode, key: secret}}
          volumeMounts: [{name: shm, mountPath: /dev/shm}]
          resources: {limits: {nvidia.com/gpu: 8}}
