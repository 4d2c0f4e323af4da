// The stencils of K and its transpose, for every path.
//
// A level refines n x n cells. Its generators follow the (n + 1)^2 coarser ones: the centres,
// then the mid-points of horizontal edges, then those of vertical edges, each row-major.
//
// A thread works on a square: a coarse corner, and the three new points to its right and below.
// at(y, x) is the point that far from the corner, and zero where that is off the grid.

// A new point is own * its generator + along * the ends of its edge + across * the centres beside
// it.
struct Stencil {
  real own, along, across;
};

// The stencils of the mid-points around a cell.
struct Edges {
  Stencil above, below, left, right;
};

// The stencils of one level, and where its generators are in a vector.
struct Level {
  Stencil square, triangle, diamond;
  int n;

  __device__ Level(const Batch& batch, int index) : n(batch.root_cells << index) {
    const Stencil* stencils = (const Stencil*)batch.stencils + 3 * index;
    square = stencils[0];
    triangle = stencils[1];
    diamond = stencils[2];
  }
  __device__ Stencil edge(bool on_border) const {
    return {on_border ? triangle.own : diamond.own, on_border ? triangle.along : diamond.along,
            on_border ? triangle.across : diamond.across};
  }
  // Of cell [i - up, j - back], if there is one.
  __device__ Edges edges(int i, int j, bool up = false, bool back = false) const {
    Stencil in_row = edge(i == 0 || i == n);
    Stencil in_column = edge(j == 0 || j == n);
    return {up ? edge(i == 1) : in_row, up ? in_row : edge(i + 1 == n),
            back ? edge(j == 1) : in_column, back ? in_column : edge(j + 1 == n)};
  }
  __device__ int centre(int i, int j) const { return (n + 1) * (n + 1) + i * n + j; }
  __device__ int horizontal(int i, int j) const { return centre(n + i, j); }
  __device__ int vertical(int i, int j) const { return centre(2 * n + 1, 0) + i * (n + 1) + j; }
  // Whether the point [y, x] from corner [i, j] is on the grid; for y and x from -2 to 2.
  __device__ bool has(int i, int j, int y, int x) const {
    return (y >= 0 || i > 0) && (y <= 0 || i < n) && (x >= 0 || j > 0) && (x <= 0 || j < n);
  }
};

template <class At>
__device__ __forceinline__ real refine_centre(Stencil square, real u, At at) {
  return square.own * u + square.along * ((at(0, 0) + at(0, 2)) + (at(2, 0) + at(2, 2)));
}

// Edges come after the centres beside them.
template <class At>
__device__ __forceinline__ real refine_horizontal(Stencil edge, real u, At at) {
  return edge.own * u + edge.along * (at(0, 0) + at(0, 2)) + edge.across * (at(-1, 1) + at(1, 1));
}

template <class At>
__device__ __forceinline__ real refine_vertical(Stencil edge, real u, At at) {
  return refine_horizontal(edge, u, [&](int y, int x) { return at(x, y); });
}

// The transposes are gathers: no atomics, and the same result every run.
template <class At>
__device__ __forceinline__ real gather_centre(const Edges& edges, At at) {
  return at(1, 1) + edges.above.across * at(0, 1) + edges.below.across * at(2, 1) +
         edges.left.across * at(1, 0) + edges.right.across * at(1, 2);
}

// Once the centres hold what gather_centre gives.
template <class At>
__device__ __forceinline__ real gather_corner(Stencil square, const Edges& edges, At at) {
  return at(0, 0) + square.along * ((at(-1, -1) + at(-1, 1)) + (at(1, -1) + at(1, 1))) +
         edges.above.along * (at(0, -1) + at(0, 1)) + edges.left.along * (at(-1, 0) + at(1, 0));
}
