"""What can be tested of the GPU path without one."""

import jax
import numpy as np

from cmrjax.engine import compiler, geometry, kernel


def assert_lowers_for_cuda(target):
    """The sampler lowers for CUDA, in float64 and without calls to the host."""
    (size,) = target.shape
    with jax.enable_x64(True):
        leaves = [jax.ShapeDtypeStruct((8, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(target)]
        shapes = [(8, 1, size + kernel.CONTROLS), (8, *geometry.packed_shape(target))]
        others = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        exported = jax.export.export(jax.jit(compiler.program(kernel.advance, target, 8)), platforms=["cuda"])(
            leaves, *others
        )
    assert exported.platforms == ("cuda",) and exported.out_avals[0].dtype == np.float64
    assert "callback" not in exported.mlir_module()
