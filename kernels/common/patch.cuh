// A whole level of K or K^T on one square, in registers. A thread works out the neighbouring
// centres again, which saves a barrier or a launch. It loads all that it needs first, and so waits
// once.

// The 5 x 5 points around the corner of one square, in a thread's registers.
struct Patch {
  Level level;
  int i, j;
  real points[5][5];  // around corner [i, j]; those off the grid hold anything

  __device__ bool has(int y, int x) const { return level.has(i, j, y, x); }
  __device__ real& operator()(int y, int x) { return points[y + 2][x + 2]; }
  __device__ auto from(int top, int left) {
    return [this, top, left](int y, int x) { return (*this)(top + y, left + x); };
  }

  // Calls fetch(k) for the generators of the centre, the horizontal and the vertical edge, and of
  // the centres above and to the left. Where there is none, k is still inside the vector.
  template <int N, class Fetch, class Entry>
  __device__ void generators(Fetch fetch, Entry (&entries)[N]) const {
    int k[] = {level.centre(i, j), level.horizontal(i, j), level.vertical(i - !has(1, 0), j),
               level.centre(i - 1, j), level.centre(i, j - 1)};
#pragma unroll
    for (int m = 0; m < N; m++) {
      entries[m] = fetch(k[m]);
    }
  }

  // Calls visit(m, k, y, x) for the first three of those, if they exist.
  template <class Visit>
  __device__ void for_new_points(Visit visit) const {
    if (has(1, 1)) {
      visit(0, level.centre(i, j), 1, 1);
    }
    if (has(0, 1)) {
      visit(1, level.horizontal(i, j), 0, 1);
    }
    if (has(1, 0)) {
      visit(2, level.vertical(i, j), 1, 0);
    }
  }

  // Loads every point, or with EVERY = 2 the corners; the next one is `down` or `right` numbers on.
  // With ROOM, there is memory where the points off the grid would be.
  template <int EVERY, bool ROOM = false>
  __device__ void load(const real* corner, int down, int right) {
    down *= sizeof(real);
    right *= sizeof(real);
#pragma unroll
    for (int y = -2; y <= 2; y += EVERY) {
      const char* row = (const char*)corner + (ROOM || has(y, 0) ? y / EVERY * down : 0);
#pragma unroll
      for (int x = -2; x <= 2; x += EVERY) {
        (*this)(y, x) = *(const real*)(row + (ROOM || has(0, x) ? x / EVERY * right : 0));
      }
    }
  }

  // From the corners and the five generators to the new points.
  __device__ void refine(const real (&u)[5]) {
    issue_loads();
    Patch& at = *this;
    Edges edges = level.edges(i, j);
    at(1, 1) = has(1, 1) ? refine_centre(level.square, u[0], from(0, 0)) : 0;
    at(-1, 1) = has(-1, 1) ? refine_centre(level.square, u[3], from(-2, 0)) : 0;
    at(1, -1) = has(1, -1) ? refine_centre(level.square, u[4], from(0, -2)) : 0;
    at(0, 1) = refine_horizontal(edges.above, u[1], from(0, 0));
    at(1, 0) = refine_vertical(edges.left, u[2], from(0, 0));
  }

  // From all points to K^T's corner, and its generators in the places of the new points.
  __device__ void gather() {
    issue_loads();
    Patch& at = *this;
#pragma unroll
    for (int m = 0; m < 4; m++) {
      int up = m / 2;
      int back = m % 2;
      at(1 - 2 * up, 1 - 2 * back) =
          gather_centre(level.edges(i, j, up, back), from(-2 * up, -2 * back));
    }
    Edges edges = level.edges(i, j);
    at(0, 0) =
        gather_corner(level.square, edges, [&](int y, int x) { return has(y, x) ? at(y, x) : 0; });
    at(1, 1) *= level.square.own;
    at(0, 1) *= edges.above.own;
    at(1, 0) *= edges.left.own;
  }
};
