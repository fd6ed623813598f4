from estimators.core.registry import register_estimator
from estimators.core.sample import Sample
