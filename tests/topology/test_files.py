"""Topologies from files, as networkx, other tools and people write them."""

import gzip
import json

import networkx as nx
import pytest
import ranks
import torch
from problems import metropolis

import torchdec
from torchdec import Topology

# Its nodes are not in order, and 10 must come after 2.
GRAPH = nx.Graph([(10, 2), (2, 0), (0, 1), (1, 10), *nx.path_graph(range(2, 10)).edges])
EDGES = list(GRAPH.edges)
NAMES = [
    "Aachen",
    "Bad Ems",
    "Celle",
    "Düren",
    "Emden",
    "Fürth",
    "Gera",
    "Hof",
    "Jena",
    "Kiel",
    "Ulm",
]


def rows(pattern, label=str):
    return "".join(pattern.format(label(a), label(b)) + "\n" for a, b in EDGES)


def node_link(key, **ends):
    edges = [{"source": a, "target": b} for a, b in EDGES]
    return json.dumps({"nodes": [{"id": node} for node in GRAPH], key: edges} | ends)


def zoo_gml():
    nodes = "".join(f'  node [\n id {node}\n label "Köln"\n ]\n' for node in GRAPH)
    edges = rows("  edge [ source {} target {} ]")
    return f"graph [\n{nodes}{edges}{edges}  edge [ source 3 target 3 ]\n]"


TEXTS = {
    "GraphML": "\n".join(nx.generate_graphml(GRAPH)),
    "GML": "\n".join(nx.generate_gml(GRAPH)),
    "GML with repeats and loops": zoo_gml(),
    "edges": node_link("edges"),
    "links": node_link("links"),
    "links by position": node_link("links", nodes=[{"name": name} for name in NAMES]),
    "networkx's list": "\n".join(nx.generate_edgelist(GRAPH)),
    "from 1": rows("{}\t{}", lambda node: node + 1),
    "both ways": rows("{0} {1}\n{1} {0}"),
    "any header": "Quelle;Ziel;Gewicht\n" + rows("{};{};1,5"),
    "decimal commas": rows("{} {} 0,5"),
    "title": "Our network\n\n# 12 links\nnode 1,node 2\n" + rows("{}.0, {}.0,"),
    "names": rows("{},{}", NAMES.__getitem__),
    "names under a header": "Sites,,\nLink,Target,Source\n" + rows("x,{},{}", NAMES.__getitem__),
    "pandas": ",a,b\n" + "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(EDGES)),
    "R": '"V1" "V2"\n' + "".join(f'"{i + 1}" {a} {b}\n' for i, (a, b) in enumerate(EDGES)),
    "numpy": rows("{:.3e} {:.3e}", float),
    "names under a title": "Our office\n" + rows("Rack #{},Rack #{}"),
    "quoted names": "from to\n" + rows('"{}"  "{}" # a link', NAMES.__getitem__),
}
SAVINGS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "marked": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", TEXTS)
def test_every_form_gives_the_same_graph(name, tmp_path):
    for save in SAVINGS.values():
        (path := tmp_path / "network.txt").write_bytes(save(TEXTS[name]))
        torch.testing.assert_close(Topology(path).mixing_matrix(), metropolis(GRAPH))


def connects(rank, path):
    optimizer = torchdec.DecentralizedSTM(torch.nn.Linear(1, 1), lr=0.1, network=str(path))
    return optimizer.network.topology.labels


@pytest.mark.processes
def test_a_path_serves_wherever_a_topology_does(tmp_path):
    (path := tmp_path / "pair").write_text("b a")
    assert torchdec.simulate(str(path)).size == 2
    assert ranks.run(2, connects, path) == [["a", "b"]] * 2


def test_one_way_edges_get_a_warning(tmp_path):
    nx.write_graphml(nx.DiGraph(EDGES), path := tmp_path / "directed.graphml")
    with pytest.warns(UserWarning, match="one direction"):
        assert Topology(path).size == 11


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# nothing", "nothing but comments"),
        ("source,target", "no edges"),
        ("0 1\n1\n1 2", "line 2: expected an edge"),
        ("0 1\n1 2\nthe end\n2 3", "line 3:.*no edge"),
        ("0 1 1\n1 0 1\n1 1 0", "adjacency matrix"),
        ("a -> b\nb -> c", "line 1: expected an edge"),
        ("Rome Oslo\nBoston New York", "line 2: expected an edge"),
        ("(0, 0) (0, 1)\n(0, 1) (1, 1)", "line 1"),
        ("0 1\n2 3", "2 components"),
        ("Oslo,Rome\nRome,Bern\nBern,oslo", "line 3: 'oslo' may be the same as 'Oslo'"),
        ("é a\n".encode() + b"a \xe9", "line 2: the encoding"),
        (b"\x89PNG\0\0abcdefgh", "not a text file"),
        (b"\x1f\x8b\x08 cut short", "cannot read"),
        (gzip.compress(bytes(17 << 20), 1), "limit of 16 MB"),
        (TEXTS["GraphML"][:-30], "not valid GraphML.*line"),
        (TEXTS["GML"][:-3], "not valid GML"),
        (zoo_gml().replace("[", '[ node [ id 11 label "Island" ]', 1), r"\[11 \(Island\)\]"),
        ('{"nodes": [{"id": 0}], "links": [{"source": 0, "target": 7}]}', "names 7"),
        ('{"links": []}', "lacks 'nodes'"),
        ("\n".join(f"{i} {i + 1}" for i in range(3000)), "2048 nodes"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_explained(content, message, tmp_path):
    (path := tmp_path / "bad").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    with pytest.raises(ValueError, match=message):
        Topology(path)


def test_a_missing_file_is_named():
    with pytest.raises(ValueError, match=r"cannot read nowhere\.gml: No such file"):
        Topology("nowhere.gml")


def test_an_edge_list_may_begin_with_the_number_of_nodes(tmp_path):
    (path := tmp_path / "graph.edges").write_text("2\n0 1\n1 0\n")
    assert Topology(path).size == 2
    path.write_text("3\n0 1\n")
    with pytest.raises(ValueError, match="gives 3 as the number of nodes"):
        Topology(path)
