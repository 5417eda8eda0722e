"""The routes. `/` and `/metrics` are public; those under `/page` serve the page alone."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path

import orjson
from prometheus_client import CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from dmactl.client import Client
from dmactl.errors import DmactlError, ForbiddenError, InvalidError, LimitError
from dmactl.model.schema import parse
from dmactl.monitor.control import Move, go_safe, move_user
from dmactl.monitor.follower import Follower
from dmactl.monitor.frames import Frames
from dmactl.monitor.guard import Guard
from dmactl.monitor.metrics import Metrics
from dmactl.solution import Solution

_LARGEST_BODY_BYTES = 1000
_MOST_MOVES = 16


def build_app(client: Client, hosts: Collection[str], allow_control: bool) -> Starlette:
    follower = Follower(client)
    frames = Frames(follower, client.endpoint, allow_control)
    registry = CollectorRegistry()
    registry.register(Metrics(follower))
    moving, stopping = ThreadPoolExecutor(1), ThreadPoolExecutor(4)  # `safe` waits for no move
    moves: set[object] = set()

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        follower.start(lambda: loop.call_soon_threadsafe(frames.announce))
        yield
        follower.stop()

    async def frame(request: Request) -> Response:
        content = await frames.after(request.query_params.get("after"))
        return Response(content, media_type="application/json")

    async def metrics(request: Request) -> Response:
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")

    async def change(pool: ThreadPoolExecutor, action: Callable[[], Solution]) -> Response:
        if not allow_control:
            raise ForbiddenError("this page is read-only; start the monitor with --allow-control")
        solution = await asyncio.get_running_loop().run_in_executor(pool, action)
        return JSONResponse({"generation": solution.generation})

    async def move(request: Request) -> Response:
        wanted = parse(Move, await _json_body(request))
        if len(moves) >= _MOST_MOVES:
            raise LimitError(f"{_MOST_MOVES} moves are already waiting", limit="queue")
        moves.add(ticket := object())
        try:
            return await change(moving, lambda: move_user(client, wanted))
        finally:
            moves.remove(ticket)

    async def safe(request: Request) -> Response:
        return await change(stopping, lambda: go_safe(client))

    return Starlette(
        routes=[
            Route("/metrics", metrics),
            Route("/page/frame", frame),
            Route("/page/move", move, methods=["POST"]),
            Route("/page/safe", safe, methods=["POST"]),
            Mount("/", StaticFiles(directory=Path(__file__).parent / "static", html=True)),
        ],
        middleware=[Middleware(Guard, hosts=hosts)],
        exception_handlers={DmactlError: _refused},
        lifespan=lifespan,
    )


async def _json_body(request: Request) -> object:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _LARGEST_BODY_BYTES:
            raise InvalidError("the request is too long")
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        raise InvalidError("the request is not valid JSON") from None


async def _refused(request: Request, error: Exception) -> Response:
    codes = {"invalid": 400, "forbidden": 403, "timeout": 504}
    return JSONResponse({"error": str(error)}, codes.get(getattr(error, "kind", ""), 409))
