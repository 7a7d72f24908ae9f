"""The set of engines, and which of them serve each model.

An engine that leaves the settings or DNS is retired: it gets nothing new, and is dropped once its
requests have ended. If it comes back before that, it keeps its ledger.
"""

import asyncio
import logging
from collections.abc import Callable
from urllib.parse import urlsplit

from gateway.backends.discovery import Resolver, discover, system_resolver
from gateway.backends.engine import ANY_MODEL, Engine
from gateway.config.resolve import Config, Target
from gateway.config.settings import DNS_PREFIX
from gateway.errors import UserError

log = logging.getLogger("sortedf")

_MAX_REMEMBERED_MODELS = 1024


class Fleet:
    def __init__(self, config: Config, resolve: Resolver = system_resolver) -> None:
        self.engines: dict[str, Engine] = {}
        # A model stays here, with no engines, after its last one leaves, so that requests can wait.
        self.by_model: dict[str, list[Engine]] = {}
        self.on_change: Callable[[], None] = lambda: None
        self._config = config
        self._optimistic = config.settings.scheduling.optimistic
        self._resolve = resolve
        self._discovered: dict[str, list[str]] = {}
        self._unresolved: set[str] = set()
        self._aliases: dict[str, str] = {}
        self._watchers: dict[Engine, asyncio.Task[None]] = {}
        self._updating = asyncio.Lock()

    @property
    def discovers(self) -> bool:
        return any(each.backend.url.startswith(DNS_PREFIX) for each in self._config.targets)

    @property
    def ready(self) -> bool:
        """With DNS, a gateway that left the service for lack of engines could not wake them."""
        return self.discovers or any(engine.serving for engine in self.engines.values())

    @property
    def served_models(self) -> list[str]:
        return [model for model, engines in self.by_model.items() if engines]

    def model_for(self, requested: str | None) -> str | None:
        """The backlog for a request's `model`, if there is one."""
        if requested is None:
            models = self.served_models or list(self.by_model)
            # Names and adapters that all lead to the same engines leave no doubt.
            alike = all(self.by_model[each] == self.by_model[models[0]] for each in models[1:])
            return models[0] if models and alike else None
        requested = self._aliases.get(requested, requested)
        if self.by_model.get(requested):
            return requested
        if self.by_model.get(ANY_MODEL):
            return ANY_MODEL
        return next((each for each in (requested, ANY_MODEL) if each in self.by_model), None)

    def has_stand_in(self, engine: Engine, model: str) -> bool:
        return any(each is not engine and each.serving for each in self.by_model.get(model, ()))

    def blame(self, engine: Engine, model: str) -> None:
        others = self.by_model.get(model, ())
        engine.failed(any(each is not engine and each.ledger.open for each in others))

    def check(self, config: Config) -> None:
        """Refuse settings that would take away the budget of an engine that is in use."""
        for target in config.targets:
            for url in self._discovered.get(target.backend.url, [target.backend.url]):
                engine = self.engines.get(url)
                if engine and engine.serving and not (target.kv_budget or engine.facts.kv_tokens):
                    raise UserError(f"engine {url} reports no KV cache size, so needs a kv_budget")

    async def update(self, config: Config | None = None) -> None:
        """Follow the settings and DNS, and probe the engines that are new."""
        async with self._updating:
            self._config = config or self._config
            wanted = await self._wanted()
            new = []
            for url, (target, server_name) in wanted.items():
                if url not in self.engines:
                    new.append(self._add(url, target, server_name))
                elif config or self.engines[url].retired:
                    self.engines[url].reconfigure(target, self._config.settings.timeouts)
            for engine in [each for url, each in self.engines.items() if url not in wanted]:
                self._retire(engine)
            self._route(forget=config is not None)
        await asyncio.gather(*(probed.wait() for probed in new))

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(self._config.settings.timeouts.probe_interval_s)
            await self.update()

    def close(self) -> None:
        for engine, watcher in self._watchers.items():
            watcher.cancel()
            engine.pool.close()

    async def _wanted(self) -> dict[str, tuple[Target, str | None]]:
        wanted: dict[str, tuple[Target, str | None]] = {}
        discovered, unresolved = {}, set()
        for target in self._config.targets:
            url = target.backend.url
            if not url.startswith(DNS_PREFIX):
                wanted[url] = target, None
                continue
            try:
                async with asyncio.timeout(self._config.settings.timeouts.probe_s):
                    discovered[url] = await discover(url, self._resolve)
            except OSError as error:
                unresolved.add(url)
                if url not in self._unresolved:
                    log.warning("cannot resolve %s, so its engines stay: %r", url, error)
                discovered[url] = self._discovered.get(url, [])
            wanted |= dict.fromkeys(discovered[url], (target, urlsplit(url).hostname))
        self._discovered, self._unresolved = discovered, unresolved
        return wanted

    def _add(self, url: str, target: Target, server_name: str | None) -> asyncio.Event:
        """Return an event that is set after the engine's first probe."""
        engine = self.engines[url] = Engine(
            url,
            target,
            self._config.settings.timeouts,
            server_name=server_name,
            optimistic=self._optimistic,
            on_change=self._route,
        )
        probed = asyncio.Event()
        self._watchers[engine] = asyncio.create_task(engine.watch(probed))
        return probed

    def _retire(self, engine: Engine) -> None:
        if not engine.retired:
            log.info("engine %s was removed, and is draining", engine.url)
            engine.retired = True
            engine.publish()
        if not engine.ledger.jobs and not engine.passing_through:
            self._watchers.pop(engine).cancel()
            engine.pool.close()
            del self.engines[engine.url]

    def _route(self, forget: bool = False) -> None:
        remembered = [] if forget or not self.discovers else list(self.by_model)
        configured = [name for each in self._config.targets for name in each.backend.models]
        self.by_model = {name: [] for name in (*remembered[-_MAX_REMEMBERED_MODELS:], *configured)}
        self._aliases = {}
        for engine in self.engines.values():
            if engine.models and not engine.retired:
                for model in engine.models:
                    self.by_model.setdefault(model, []).append(engine)
                self._aliases |= dict.fromkeys(engine.kind.other_model_names, engine.models[0])
        self._aliases = {k: v for k, v in self._aliases.items() if k not in self.by_model}
        self.on_change()
