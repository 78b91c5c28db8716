#!/bin/bash
# sbatch --nodes=4 --gpus-per-node=8 examples/slurm.sh train.py ARGS
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --no-kill

export GRADCODE_SECRET=${GRADCODE_SECRET:-$(openssl rand -hex 16)}
nodes=($(scontrol show hostnames "$SLURM_JOB_NODELIST"))
hosts=$((${#nodes[@]} - ${SPARE_NODES:-0}))
endpoints=$(for node in "${nodes[@]}"; do scontrol show node "$node" | grep -oP 'NodeAddr=\K\S+'; done | paste -sd,)

# A step for each host, so that losing one ends no other. A step gets only the CPUs that srun asks for.
launch() {
    srun --nodes=1 --ntasks=1 --nodelist="$2" --cpus-per-task="$SLURM_CPUS_ON_NODE" \
        torchrun --nnodes="$hosts" --rdzv-conf=rank="$1",timeout=300 --rdzv-backend=gradcode \
        --rdzv-endpoint="$endpoints" --rdzv-id="$SLURM_JOB_ID" --nproc-per-node="${SLURM_GPUS_ON_NODE:-1}" \
        -m torch_gradcode.supervise --hung-after "${HUNG_AFTER:-120}" "${script[@]}" &
    steps[$1]=$!
}

script=("$@") spare=$hosts steps=()
for ((at = 0; at < hosts; at++)); do launch "$at" "${nodes[at]}"; done
while sleep 1; do
    for at in "${!steps[@]}"; do
        kill -0 "${steps[at]}" 2>/dev/null && continue
        wait "${steps[at]}"
        status=$?
        unset "steps[$at]"
        ((status == 0)) && spare=${#nodes[@]}  # Training has ended, so no host needs replacing.
        if ((spare < ${#nodes[@]})); then
            launch "$at" "${nodes[spare++]}"
        elif ((at == 0)); then
            exit "$status"
        fi
    done
done
