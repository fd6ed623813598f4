"""The back ends by name."""

from estimators.core.working_models import WorkingModels


def backend_class(name: str) -> type[WorkingModels]:
    """Import a back end on first use, since numba and statsmodels both take a while to load."""
    if name == "reference":
        from estimators.reference.backend import ReferenceBackend

        return ReferenceBackend
    from estimators.fast.backend import FastBackend

    FastBackend.prepare()
    return FastBackend
