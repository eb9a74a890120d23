from droprobust._blocks.machine import choose_threads
from droprobust._input.parameters import whole_number


def set_threads(n: int | None) -> None:
    """Set how many threads droprobust works with. Results do not depend on it.

    Parameters
    ----------
    n
        The number of threads. With None, it is that in the environment variable ``DROPROBUST_NUM_THREADS``,
        or else one for each core that this process, container or SLURM job may use, up to 16.

    Examples
    --------
    >>> import droprobust as dr
    >>> dr.set_threads(1)
    >>> dr.set_threads(None)
    """
    choose_threads(None if n is None else whole_number("n", n, 1))
