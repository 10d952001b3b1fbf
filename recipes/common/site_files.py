"""Loading in a job: a file of its own at each site, or a copy of one file at every rank."""

import argparse
import itertools
from pathlib import Path

from scipy.sparse import issparse

from common import data, joint_columns
from common.data import Data, Source
from common.sites import Refusal, Sites, check_alike
from common.table import Table

RANK = "{rank}"
# Sites may differ in these options. The library compares their topologies.
_OWN_OPTIONS = {"data", "test_data", "out", "encoding", "topology", "nodes", "split", "alpha"}
_HEADED = "a CSV file with a header"


def count(pattern: Path) -> int:
    """How many sites' files there are, for the simulator. At least site 0's is expected."""
    return next(site for site in itertools.count(1) if not _path_of(pattern, site).exists())


def load_own(args: argparse.Namespace, sites: Sites) -> Data:
    """Each local site's whole file, with the features, classes and scaling of the pooled file."""

    def begin(site: int) -> Source:
        paths = _path_of(args.data, site), _path_of(args.test_data, site)
        return data.begin(*paths, args.encoding)

    sources = sites.each(begin, sites.local)
    formats = sites.gather(list(map(_format, sources)))
    check_alike("the data", formats, "Give all sites' files the same form.")
    if isinstance(sources[0].train, Table):
        joint_columns.settle(sources, args.label, sites)

    def finish(source: Source) -> None:
        path, schema, headed = source.test_path, source.schema, formats[0] == _HEADED
        if schema.label is None:
            source.train = data.examples(source.train, source.path, args.label, schema)
        if path:
            test = data.parse(path, args.encoding, schema)
            if headed and not (isinstance(test, Table) and test.named):
                raise ValueError(f"{path} needs a header, since the sites match columns by name.")
            if headed:
                test.respell(schema.names)
            source.test = data.examples(test, path, schema.label if headed else args.label, schema)

    sites.each(finish, sources)
    return data.assemble(sources, args.holdout, sites)


def load_copy(args: argparse.Namespace, ranks: Sites) -> Data:
    """The file that all ranks share out, once it is known to be the same for all."""
    try:
        source = data.read(args.data, args.test_data, args.label, args.encoding)
        own = {"digest": source.digest()}
    except (ValueError, OSError) as error:
        own = {"error": str(error)}
    found = ranks.gather([own])
    if odd := [rank for rank, each in enumerate(found) if each != found[0]]:
        errors = [f"\nrank {i}: {each['error']}" for i, each in enumerate(found) if "error" in each]
        raise Refusal(
            f"rank {odd[0]} has other data than rank 0. Give all ranks the same file, or use "
            f"--own-data to train on a file of its own at each.{''.join(errors)}"
        )
    if "error" in own:
        raise Refusal(own["error"])
    return data.assemble([source], args.holdout, Sites())


def check_options(args: argparse.Namespace, sites: Sites) -> None:
    """Sites are started by different people, and all must ask for the same training."""
    own = {name: value for name, value in vars(args).items() if name not in _OWN_OPTIONS}
    found = sites.gather([own] * len(sites.local))
    for name in ("recipe", "own_data", *found[0]):
        option = "the recipe" if name == "recipe" else f"--{name.replace('_', '-')}"
        values = [each.get(name) for each in found]
        values = ["not given" if v is None or v is False else v for v in values]
        check_alike(option, ["given" if v is True else v for v in values], "Give all the same.")


def _path_of(pattern: Path | None, site: int) -> Path | None:
    return pattern and Path(str(pattern).replace(RANK, str(site)))


def _format(source: Source) -> str:
    if isinstance(source.train, Table):
        return _HEADED if source.train.named else "a CSV file without a header"
    if issparse(x := source.train.x):
        return "a LIBSVM file"
    return f"an IDX file of the shape {list(x.shape[1:])}"
