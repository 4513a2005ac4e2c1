import pytest

from earl_spark.engines.spark.session import active_session


@pytest.fixture(autouse=True)
def _free_cached_cohorts():
    """Each holds its lookup tables in the driver's memory."""
    yield
    if (session := active_session()) is not None:
        session.catalog.clearCache()
