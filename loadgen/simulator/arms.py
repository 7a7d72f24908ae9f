"""The flags that choose what is simulated, shared by `simulate` and `sweep`."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from gateway.errors import UserError
from gateway.scheduling.policy import POLICIES, SOLVERS, Policy
from loadgen.engine.model import EngineSpec
from loadgen.engine.options import add_engine_arguments
from loadgen.flags import between
from loadgen.offline.orders import OFFLINE_POLICIES, offline_order
from loadgen.request import Request
from loadgen.results import Result
from loadgen.results.table import printable
from loadgen.simulator.bare import BALANCERS
from loadgen.simulator.clients import ENDLESS_PATIENCE, Patience
from loadgen.simulator.jobs import CLASSES, Gateway, exact_lengths
from loadgen.simulator.paper import simulate_paper
from loadgen.simulator.run import simulate

MAX_ENGINES = 1024
ONLINE_ARMS = (*POLICIES, *BALANCERS)
ARMS = (*ONLINE_ARMS, *OFFLINE_POLICIES)


@dataclass(frozen=True)
class Setup:
    """Everything about a simulation but its requests and the policy's name."""

    spec: EngineSpec
    policy: Policy
    engines: int = 1
    known_lengths: bool = False
    paper_model: bool = False
    history: Sequence[Request] = ()
    patience: Patience = ENDLESS_PATIENCE
    classes: Sequence[str] = CLASSES
    one_url: bool = False

    def run(self, arm: Any, requests: Sequence[Request]) -> Result:
        if arm in OFFLINE_POLICIES:
            if any(each.pause_s is not None for each in requests):
                raise UserError(f"{arm} orders all requests ahead, so it cannot play sessions")
            order = offline_order(arm, requests, self.spec.kv_tokens * self.engines)
            result = replace(self, known_lengths=True).run("fcfs", [requests[i] for i in order])
            result.records = [each for _, each in sorted(zip(order, result.records, strict=True))]
        elif arm in BALANCERS:
            result = simulate(requests, self.spec, arm, self.engines, patience=self.patience)
        elif self.paper_model:
            policy = replace(self.policy, name=arm)
            result = simulate_paper(requests, self.spec.kv_tokens, policy, engines=self.engines)
        else:
            if unknown := {each.priority for each in requests} - {*self.classes, None}:
                name = printable(min(map(str, unknown)))
                raise UserError(f"the class {name} has no rank; list all with --priorities")
            oracle = exact_lengths if self.known_lengths else None
            gateway = Gateway(
                replace(self.policy, name=arm),
                oracle,
                self.history,
                True,
                self.classes,
                self.one_url,
            )
            result = simulate(requests, self.spec, gateway, self.engines, patience=self.patience)
        result.label = arm
        result.ttft_goal_s, result.tpot_goal_s = self.policy.ttft_goal_s, self.policy.tpot_goal_s
        result.settings = {
            "policy": arm,
            "solver": self.policy.solver,
            "prefill_weight": self.policy.prefill_weight,
            "tail_guard": None if self.paper_model else self.policy.tail_guard,
            "paper_model": self.paper_model,
            "engines": self.engines,
            "engine": asdict(self.spec),
        }
        return result


def add_setup_arguments(parser: argparse.ArgumentParser) -> None:
    default = Policy()
    group = parser.add_argument_group("gateway")
    group.add_argument(
        "--engines", type=between(int, 1, MAX_ENGINES), default=1, metavar="N", help="(default: 1)"
    )
    group.add_argument(
        "--tail-guard",
        type=lambda text: None if text == "off" else between(float, 1.001, 100)(text),
        default=default.tail_guard,
        metavar="FACTOR",
        help=f"higher favours the mean over the tail; or off (default: {default.tail_guard})",
    )
    group.add_argument("--solver", choices=SOLVERS, default=default.solver)
    group.add_argument(
        "--prefill-weight",
        type=between(float, 0, 1000),
        default=default.prefill_weight,
        metavar="ALPHA",
        help=f"for sorted-g (default: {default.prefill_weight})",
    )
    group.add_argument(
        "--priorities",
        type=lambda text: [name.strip() for name in text.split(",")],
        default=CLASSES,
        metavar="NAME,...",
        help=f"the classes, highest first (default: {','.join(CLASSES)})",
    )
    group.add_argument(
        "--known-lengths", action="store_true", help="show the scheduler true output lengths"
    )
    add_engine_arguments(parser)


def setup_from(args: argparse.Namespace, spec: EngineSpec) -> Setup:
    policy = Policy("sorted-f", args.solver, args.prefill_weight, args.tail_guard)
    policy = replace(policy, ttft_goal_s=args.ttft_goal, tpot_goal_s=args.tpot_goal)
    patience = Patience(args.deadline, args.timeout)
    return Setup(
        spec, policy, args.engines, args.known_lengths, patience=patience, classes=args.priorities
    )
