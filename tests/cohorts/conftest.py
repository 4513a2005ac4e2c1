import gc

import pytest

from earl_spark.engines.spark.session import active_session


@pytest.fixture(autouse=True)
def _free_cached_cohorts(request):
    """Each holds its lookup tables in the driver's memory, until Python too has collected its handles on them."""
    yield
    if request.node.get_closest_marker("spark") and (session := active_session()) is not None:
        session.catalog.clearCache()
        gc.collect()
