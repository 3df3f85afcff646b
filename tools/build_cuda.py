"""Builds the CUDA kernels into a folder. CMake runs this, with no package but jaxlib.

It writes libjsketch_cuda.so and libjsketch_cuda.txt, which holds the compiler's report on each
kernel. If there is no nvcc or the build fails, it writes only the text, whose first line is the
reason that `kernel_status()` shows. It succeeds either way, so the rest of jsketch still installs.
"""

import argparse
import hashlib
import importlib.util
import os
import pathlib
import shutil
import subprocess
import sysconfig

KERNELS = pathlib.Path(__file__).resolve().parent.parent / "jsketch" / "kernels"
# Machine code for Ampere and Hopper, and PTX that the driver compiles for any newer card.
ARCHITECTURES = ["arch=compute_80,code=sm_80", "arch=compute_90,code=[sm_90,compute_90]"]


def find_nvcc():
    """The one that CUDACXX names, or else the first on PATH, in CUDA_HOME, or from pip."""
    if named := os.environ.get("CUDACXX"):
        return shutil.which(named)
    home = os.environ.get("CUDA_HOME", "/usr/local/cuda")
    from_pip = pathlib.Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "bin")
    folders = [os.environ.get("PATH", ""), os.path.join(home, "bin"), str(from_pip)]
    return shutil.which("nvcc", path=os.pathsep.join(folders))


def source_arguments():
    """The compiler's arguments for the headers, and for the digest that loading.py checks."""
    sources = [*KERNELS.rglob("*.cu"), *KERNELS.rglob("*.cuh")]
    digests = sorted(hashlib.sha256(source.read_bytes()).hexdigest() for source in sources)
    digest = hashlib.sha256(";".join(digests).encode()).hexdigest()
    jaxlib = importlib.util.find_spec("jaxlib").submodule_search_locations[0]
    return [f"-I{KERNELS}", "-isystem", f"{jaxlib}/include", f'-DJSKETCH_SOURCES="{digest}"']


def build(library):
    """Returns the report."""
    nvcc = find_nvcc()
    if nvcc is None:
        return "the build found no nvcc\n"
    command = [nvcc, "-std=c++17", "-O3", "--shared", "--threads=2", "--cudart=static"]
    command += ["-Xptxas=-v", "-Xcompiler=-fPIC,-fvisibility=hidden", "--diag-suppress=940,2473"]
    command += [f"--generate-code={architecture}" for architecture in ARCHITECTURES]
    command += [f"-L{pathlib.Path(nvcc).parent.parent / 'lib'}"]  # where pip puts the runtime
    command += [*source_arguments(), str(KERNELS / "runtime" / "ffi.cu"), "-o", str(library)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    report = done.stdout + done.stderr
    if done.returncode == 0:
        return f"built with {nvcc}\n{report}"
    errors = [line for line in report.splitlines() if "error" in line or "fatal" in line]
    return f"{nvcc} failed: {[*errors, f'exit status {done.returncode}'][0].strip()}\n{report}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path)
    library = parser.parse_args().folder / "libjsketch_cuda.so"
    library.parent.mkdir(parents=True, exist_ok=True)
    library.unlink(missing_ok=True)
    report = build(library)
    library.with_suffix(".txt").write_text(report, encoding="utf-8")
    print(f"CUDA kernels: {report.splitlines()[0]}")


if __name__ == "__main__":
    main()
