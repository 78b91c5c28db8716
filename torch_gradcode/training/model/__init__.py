"""The model as training sees it: its gradients, buffers and snapshots."""
