import warnings
from concurrent.futures import ThreadPoolExecutor

from sgjax import ResolutionWarning
from sgjax._runtime.warn import silenced, warn


def test_silencing_reaches_one_category_in_one_thread_for_a_while():
    with warnings.catch_warnings(record=True, action="always") as said:
        with silenced(ResolutionWarning), ThreadPoolExecutor(1) as pool:
            warn("dropped", ResolutionWarning)
            warn("another category")
            pool.submit(warn, "another thread", ResolutionWarning).result()
        warn("afterwards", ResolutionWarning)
    messages = [str(each.message) for each in said]
    assert messages == ["another category", "another thread", "afterwards"]
    assert said[0].filename == __file__
