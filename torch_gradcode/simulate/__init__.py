"""The real protocol on a virtual clock, and the planner that is built on it. Nothing here needs torch."""

from ..formats.trace import read_trace
from .clusters import SCENARIOS, Cluster, DescribedCluster
from .job import METHODS, Prediction
from .planner import predict, predict_scenario, recommend
from .recorded import RecordedCluster

__all__ = [
    "METHODS",
    "SCENARIOS",
    "Cluster",
    "DescribedCluster",
    "Prediction",
    "RecordedCluster",
    "predict",
    "predict_scenario",
    "read_trace",
    "recommend",
]
