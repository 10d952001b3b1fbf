"""Flower's side of the federated benchmark, on its shortest paths and without TLS.

FedAvg runs over its gRPC server. SecAgg+ needs a grid, and gets one of plain sockets in place of a
SuperLink, which would store every message and be polled.
"""

import time
from collections.abc import Iterable
from multiprocessing.connection import Client, Listener
from typing import Any

import numpy as np
from federated import ROUNDS, SHAPES, SITES, Marks, beside, free_port, mark
from flwr.client import ClientApp, NumPyClient, start_client
from flwr.client.mod import secaggplus_mod
from flwr.common import Context, Message, RecordDict, ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig, start_server
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity


class Site(NumPyClient):
    def __init__(self, node: int) -> None:
        draw = np.random.default_rng(node)
        self._grads = [draw.standard_normal(shape, dtype=np.float32) for shape in SHAPES]
        self._weight = 1 + node

    def fit(self, parameters: list[np.ndarray], config: dict) -> tuple:
        stepped = [p - 0.01 * g for p, g in zip(parameters, self._grads, strict=True)]
        return [each.astype(np.float32, copy=False) for each in stepped], self._weight, {}


class Timed(FedAvg):
    def __init__(self) -> None:
        zeros = ndarrays_to_parameters([np.zeros(shape, np.float32) for shape in SHAPES])
        everyone = {"min_fit_clients": SITES, "min_available_clients": SITES}
        super().__init__(fraction_evaluate=0, initial_parameters=zeros, **everyone)
        self.marks: Marks = []

    def aggregate_fit(self, server_round: int, results: list, failures: list) -> tuple:
        assert len(results) == SITES, failures
        aggregated = super().aggregate_fit(server_round, results, failures)
        self.marks.append(mark())
        return aggregated


def plain_site(node: int, address: str) -> None:
    time.sleep(1)  # The server has yet to listen.
    start_client(server_address=address, client=Site(node).to_client(), insecure=True)


def fed_avg() -> Marks:
    address, strategy = f"127.0.0.1:{free_port()}", Timed()

    def serve() -> Marks:
        start_server(server_address=address, config=ServerConfig(ROUNDS), strategy=strategy)
        return strategy.marks

    return beside([(plain_site, (node, address)) for node in range(SITES)], serve)


def context_of(node: int) -> Context:
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = 1, node, 1
    return Context(run_id=1, node_id=node, node_config={}, state=RecordDict(), run_config={})


def masked_site(node: int, address: tuple[str, int], key: bytes) -> None:
    site, context = Site(node).to_client(), context_of(node)
    app = ClientApp(client_fn=lambda context: site, mods=[secaggplus_mod])
    with Client(address, authkey=key) as server:
        while (message := server.recv()) is not None:
            server.send(app(message, context))


class SocketGrid:
    def __init__(self, connections: list[Any]) -> None:
        self.run, self._connections = Run.create_empty(1), dict(enumerate(connections, 2))

    def get_node_ids(self) -> list[int]:
        return list(self._connections)

    def send_and_receive(self, messages: Iterable[Message], **_: Any) -> list[Message]:
        asked = [(self._connections[each.metadata.dst_node_id], each) for each in messages]
        for connection, message in asked:
            connection.send(message)
        return [connection.recv() for connection, _ in asked]


def sec_agg_plus() -> Marks:
    strategy, key = Timed(), np.random.default_rng().bytes(16)
    with Listener(("127.0.0.1", 0), backlog=SITES, authkey=key) as listener:

        def serve() -> Marks:
            connections = [listener.accept() for _ in range(SITES)]
            workflow = DefaultWorkflow(SecAggPlusWorkflow(SITES, SITES - 1, max_weight=SITES))
            context = LegacyContext(context_of(1), ServerConfig(ROUNDS), strategy)
            workflow(SocketGrid(connections), context)
            for connection in connections:
                connection.send(None)
            return strategy.marks

        return beside([(masked_site, (n, listener.address, key)) for n in range(SITES)], serve)
