"""llama.cpp on a tiny model of random weights, as a process or as a container image.

The text is gibberish, but framing, slots, errors and token counts are llama.cpp's own. The model
writes one visible ASCII character a token and never stops, so an answer is `max_tokens` long.
"""

import importlib.util
import json
import shutil
import subprocess
import sys
import sysconfig
from contextlib import contextmanager, suppress
from pathlib import Path

import gguf
import httpx
import numpy as np

from tests.support.client import eventually
from tests.support.receivers import free_port

_SERVER = Path(__file__).with_name("llama_server.py")
_CHAT_TEMPLATE = (
    "{% for m in messages %}[{{ m['role'] }}] {{ m['content'] }}\n{% endfor %}"
    "{% if add_generation_prompt %}[assistant] {% endif %}"
)
_WIDTH, _HEADS, _LAYERS = 64, 4, 2


def make_model(file, context_length=4096, tensors_per_part=0):
    """With `tensors_per_part`, it is split into files named as llama.cpp names them."""
    file.parent.mkdir(parents=True, exist_ok=True)
    kind = gguf.TokenType
    tokens = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), "\u2581"]
    out = gguf.GGUFWriter(file, "llama", split_max_tensors=tensors_per_part)
    out.add_file_type(gguf.LlamaFileType.ALL_F32)
    out.add_context_length(context_length)
    out.add_embedding_length(_WIDTH)
    out.add_feed_forward_length(2 * _WIDTH)
    out.add_block_count(_LAYERS)
    out.add_head_count(_HEADS)
    out.add_head_count_kv([_HEADS] * _LAYERS)
    out.add_rope_dimension_count(_WIDTH // _HEADS)
    out.add_layer_norm_rms_eps(1e-5)
    out.add_tokenizer_model("llama")
    out.add_token_list(tokens)
    out.add_token_scores([0.0] * len(tokens))
    out.add_token_types([kind.UNKNOWN, kind.CONTROL, kind.CONTROL, *[kind.BYTE] * 256, kind.NORMAL])
    out.add_unk_token_id(0)
    out.add_bos_token_id(1)
    out.add_eos_token_id(2)
    out.add_add_space_prefix(False)
    out.add_chat_template(_CHAT_TEMPLATE)
    for name, tensor in _tensors(len(tokens)):
        out.add_tensor(f"{name}.weight", tensor)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()
    return file


def _tensors(vocabulary):
    random, ones = np.random.default_rng(0), np.ones(_WIDTH, np.float32)

    def noise(rows, columns=_WIDTH):
        return random.normal(0, 1 / columns, (rows, columns)).astype(np.float32)

    # Channel 0 is a large constant for every token. The output layer uses it to put all but the
    # visible ASCII bytes out of the sampler's reach.
    embedding, head = noise(vocabulary), noise(vocabulary)
    embedding[:, 0], head[:, 0] = 1.0, -10.0
    head[3 + 0x21 : 3 + 0x7F, 0] = 0.0
    yield from {"token_embd": embedding, "output_norm": ones, "output": head}.items()
    for layer in range(_LAYERS):
        tensors = {f"attn_{name}": noise(_WIDTH) for name in ("q", "k", "v", "output")}
        tensors |= {f"ffn_{name}": noise(2 * _WIDTH) for name in ("gate", "up")}
        tensors |= {"ffn_down": noise(_WIDTH, 2 * _WIDTH), "attn_norm": ones, "ffn_norm": ones}
        yield from ((f"blk.{layer}.{name}", tensor) for name, tensor in tensors.items())


@contextmanager
def llama_server(model, *options):
    """Yields the process, with its `url`, once it is healthy."""
    native, port = shutil.which("llama-server"), free_port()
    command = [native, "--threads", 1] if native else [sys.executable, _SERVER]
    if native and "--embeddings" in options:
        command += ["--pooling", "mean"]  # The generated model names none.
    command += ["--model", model, "--port", port, *options]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet) as process:
        process.url = f"http://127.0.0.1:{port}"

        def healthy():
            assert process.poll() is None, "llama.cpp did not start"
            with suppress(httpx.TransportError):
                return httpx.get(f"{process.url}/health", verify=False).is_success

        try:
            eventually(healthy)
            yield process
        finally:
            process.kill()


def llama_image(engine):
    """An image that takes the official one's options, made of this machine's Python."""
    python, library = Path(sys.executable).resolve(), Path(sysconfig.get_path("stdlib"))
    package = Path(importlib.util.find_spec("xllamacpp").origin).parent
    unused = {"site-packages", "test", "idlelib", "ensurepip", "tkinter", "__pycache__"}
    parts = [p for p in library.iterdir() if p.name not in unused and "config-" not in p.name]
    modules = [
        file
        for part in parts
        for file in ([part] if part.is_file() else part.rglob("*"))
        if file.suffix in (".py", ".so") and file.exists()
    ]
    files = {str(file): file for file in modules}
    files |= {"/app/server.py": _SERVER, "/app/xllamacpp": package}
    return engine.build(
        "test/llama",
        f"ENTRYPOINT {json.dumps([str(python), '-S', '/app/server.py'])}",
        files=files,
        programs=[python, *package.glob("*.so")],
    )
