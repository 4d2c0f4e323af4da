"""Points CuPy at the emulator.

CuPy's Cython modules reach CUDA through C function pointers, which they take from the binding
modules on import. Each pointer is replaced by a C stub that calls the emulator's method.
"""

import ctypes
import os
import sys
import sysconfig
from functools import partial

from tests.emulator import compiler, libraries

_python = ctypes.pythonapi
_python.PyCapsule_GetName.restype = ctypes.c_void_p
_python.PyCapsule_GetName.argtypes = [ctypes.py_object]
_python.PyCapsule_New.restype = ctypes.py_object
_python.PyCapsule_New.argtypes = [ctypes.c_void_p] * 3


def install(emulator):
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is not emulated
    from cupy_backends.cuda.api import driver, runtime

    replaced = [
        (module, name)
        for module in (runtime, driver)
        for name in sorted(module.__pyx_capi__)
        if callable(getattr(emulator, name, None))
    ]
    signatures = [_python.PyCapsule_GetName(m.__pyx_capi__[name]) for m, name in replaced]
    stubs = "".join(_stub(n, ctypes.string_at(s).decode()) for n, s in enumerate(signatures))
    source = f'#include <Python.h>\nextern "C" {{\nPyObject* methods[{len(replaced)}];\n{stubs}}}\n'
    library = ctypes.PyDLL(compiler.build(source, ["-I" + sysconfig.get_paths()["include"]], None))
    methods = (ctypes.c_void_p * len(replaced)).in_dll(library, "methods")

    for number, ((module, name), signature) in enumerate(zip(replaced, signatures, strict=True)):
        method = getattr(emulator, name)
        for kept in (method, module.__pyx_capi__[name]):  # C holds on to both until exit
            _python.Py_IncRef(ctypes.py_object(kept))
        methods[number] = id(method)
        pointer = ctypes.cast(library[f"stub_{number}"], ctypes.c_void_p)
        module.__pyx_capi__[name] = _python.PyCapsule_New(pointer, signature, None)
        setattr(module, name, method)

    from cupy_backends.cuda import libs

    for name, stand_in in libraries.bindings(emulator).items():
        setattr(libs, name, stand_in)
        sys.modules[stand_in.__name__] = stand_in

    import cupy

    cupy.cuda.thrust.sort = partial(libraries.sort, emulator)

    def compile_module(source, options=(), *others, name_expressions=None, **unused):
        kernels, mangled = compiler.load(source, options, name_expressions)
        module = cupy.cuda.function.Module()
        module.load(b"%d" % emulator.handle(kernels))
        module._set_mapping(mangled)
        return module

    cupy.cuda.compiler._compile_module_with_cache = compile_module


def _stub(number, signature):
    """A C function of that signature which calls methods[number] and passes its errors on."""
    returns, listed = signature.removesuffix(")").split("(")
    kinds = [kind for kind in listed.split(", ") if kind != "void" and "__pyx" not in kind]
    declared = ", ".join(f"{kind} a{n}" for n, kind in enumerate(kinds))
    codes = "".join("O" if "*" in kind else "L" for kind in kinds)
    passed = "".join(f", {'' if '*' in k else '(long long)'}a{n}" for n, k in enumerate(kinds))
    call = f'PyObject* result = PyObject_CallFunction(methods[{number}], "({codes})"{passed});'
    if "*" in returns:
        return f"void* stub_{number}({declared}) {{ {call} return result; }}\n"
    convert = "PyFloat_AsDouble" if returns.strip() == "float" else "PyLong_AsLongLong"
    failure = 0 if returns.strip() == "intptr_t" else -1  # what Cython checks for
    body = f"if (!result) return {failure}; auto value = {convert}(result); Py_DECREF(result);"
    return f"{returns} stub_{number}({declared}) {{ {call} {body} return value; }}\n"
