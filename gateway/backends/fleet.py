"""The set of engines, and which of them serve each model."""

import asyncio
import logging
from collections.abc import Callable
from urllib.parse import urlsplit

from gateway.backends.address import Address
from gateway.backends.discovery import Resolver, discover, system_resolver
from gateway.backends.engine import ANY_MODEL, Engine
from gateway.backends.watcher import Watcher
from gateway.config.resolve import Config, Target
from gateway.config.settings import DNS_PREFIX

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
        self._watchers: dict[str, Watcher] = {}
        self._updating = asyncio.Lock()
        self._listing = asyncio.Lock()
        self._askers: dict[object, str | None] = {}  # Who waits for a listing, and for what name.
        self._unnamed: str | None = None  # The model of a request that names none.
        self._any_name: str | None = None  # The model that answers to names which no engine lists.

    @property
    def discovers(self) -> bool:
        return any(each.backend.url.startswith(DNS_PREFIX) for each in self._config.targets)

    @property
    def ready(self) -> bool:
        """With DNS, a gateway that left the service for lack of engines could not wake them."""
        usable = (not (each.retired or each.problem) for each in self.engines.values())
        return self.discovers or any(usable)

    @property
    def served_models(self) -> list[str]:
        return [model for model, engines in self.by_model.items() if engines]

    def model_for(self, requested: str | None) -> str | None:
        """The backlog for a request's `model`, if there is one."""
        if requested is None:
            return self._unnamed
        requested = self._aliases.get(requested, requested)
        if self.by_model.get(requested):
            return requested
        if self.by_model.get(ANY_MODEL):
            return ANY_MODEL
        remembered = (each for each in (requested, ANY_MODEL) if each in self.by_model)
        return next(remembered, None) or self._base_of(requested) or self._any_name

    async def find_model(self, requested: str | None) -> str | None:
        """As `model_for`, but the engines are asked before a name is given up."""
        unlisted = requested not in self._aliases and not self.by_model.get(requested or "")
        if requested and unlisted and (self._base_of(requested) or not self.model_for(requested)):
            await self._list_models(requested)
        return self.model_for(requested)

    async def lost_model(self, engine: Engine, model: str) -> bool:
        """After a 404: whether the engine has unloaded a model that another one still serves."""
        if self.has_stand_in(engine, model) and engine in self.by_model[model]:
            await self._list_models()
        return engine not in self.by_model.get(model, ()) and self.has_stand_in(engine, model)

    def has_stand_in(self, engine: Engine, model: str) -> bool:
        return any(each is not engine and each.serving for each in self.by_model.get(model, ()))

    def blame(self, engine: Engine, model: str) -> None:
        others = self.by_model.get(model, ())
        engine.blame(any(each is not engine and each.state.open for each in others))

    async def update(self, config: Config | None = None) -> None:
        """Follow the settings and DNS, and probe the engines that are new."""
        async with self._updating:
            self._config = config or self._config
            wanted, timeouts = await self._wanted(), self._config.settings.timeouts
            new = []
            for url, (target, server_name) in wanted.items():
                if not (watcher := self._watchers.get(url)):
                    address = Address(url, target, timeouts, server_name)
                    new.append(Watcher(address, self._optimistic, self._route))
                    self._watchers[url] = new[-1]
                elif config or not watcher.wanted:
                    watcher.address.reconfigure(target, timeouts)
            for url, watcher in list(self._watchers.items()):
                if config or watcher in new or not (watcher.wanted and url in wanted):
                    watcher.wanted = url in wanted
                    watcher.arrange()
                if not watcher.engines:
                    log.info("engine %s was removed", url)
                    self._watchers.pop(url).close()
            self._route(forget=config is not None)
        await asyncio.gather(*(each.probed.wait() for each in new))

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(self._config.settings.timeouts.probe_interval_s)
            await self.update()

    def close(self) -> None:
        for watcher in self._watchers.values():
            watcher.close()

    def _base_of(self, requested: str) -> str | None:
        """The model of a name such as "base:adapter", where no engine lists that adapter."""
        for model, engines in self.by_model.items():
            separator = engines[0].kind.adapter_separator if engines else ""
            if separator and requested.startswith(model + separator):
                return model
        return None

    async def _list_models(self, wanted: str | None = None) -> None:
        """All who ask during one listing share the next, so wrong names cannot flood an engine."""
        self._askers[asker := object()] = wanted
        try:
            async with self._listing:
                if asker not in self._askers:
                    return  # A listing that began after it asked has just ended.
                askers = dict(self._askers)
                names = [name for name in dict.fromkeys(askers.values()) if name]
                up = [each for each in self._watchers.values() if not each.address.liveness.problem]
                await asyncio.gather(*(each.address.list_models(names) for each in up))
                for watcher in up:
                    watcher.arrange()
                for each in askers:
                    self._askers.pop(each, None)
        finally:
            self._askers.pop(asker, None)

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

    def _route(self, forget: bool = False) -> None:
        self.engines = {e.url: e for each in self._watchers.values() for e in each.engines.values()}
        remembered = [] if forget or not self.discovers else list(self.by_model)
        configured = [name for each in self._config.targets for name in each.backend.models]
        self.by_model = {name: [] for name in (*remembered[-_MAX_REMEMBERED_MODELS:], *configured)}
        self._aliases = {}
        engines = [each for each in self.engines.values() if each.models and not each.retired]
        for engine in engines:
            base, separator = engine.models[0], engine.kind.adapter_separator
            for model in engine.models:
                self.by_model.setdefault(model, []).append(engine)
            self._aliases |= dict.fromkeys(engine.kind.other_model_names, base)
            if separator:
                self._aliases |= {base + separator + each: each for each in engine.models[1:]}
        # Among several models, a mistyped name must not get an answer from the wrong one.
        bases = {each.models[0] for each in engines}
        lenient = not configured and all(each.kind.takes_unlisted_names for each in engines)
        self._any_name = bases.pop() if lenient and len(bases) == 1 else None
        self._aliases = {k: v for k, v in self._aliases.items() if k not in self.by_model}
        models = self.served_models or list(self.by_model)
        # Names and adapters that all lead to the same engines leave no doubt.
        alike = all(self.by_model[each] == self.by_model[models[0]] for each in models[1:])
        self._unnamed = models[0] if models and alike else None
        self.on_change()
