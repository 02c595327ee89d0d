// Our own implementation of the method in the PolyHoop paper (arXiv:2307.15006), as the yardstick
// for speed. It is not the authors' program. It follows the paper's "Numerical implementation":
// arrays of vertex structs, linked cells rebuilt in each step, and OpenMP loops over polygons.
// It leaves out remeshing, division, removal and fusion, and the time that they would take.
//
//   baseline SNAPSHOT time STEPS       prints the seconds that the steps took
//   baseline SNAPSHOT forces FILE      writes x and y of the force on each vertex, as doubles
//   baseline SNAPSHOT positions STEPS FILE
//
// The snapshot's layout is in __init__.py.

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <fstream>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

struct Vec {
  double x, y;
};
Vec operator+(Vec a, Vec b) { return {a.x + b.x, a.y + b.y}; }
Vec operator-(Vec a, Vec b) { return {a.x - b.x, a.y - b.y}; }
Vec operator*(double s, Vec a) { return {s * a.x, s * a.y}; }
double dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y; }
double wedge(Vec a, Vec b) { return a.x * b.y - a.y * b.x; }
double norm(Vec a) { return std::sqrt(dot(a, a)); }
Vec perp(Vec a) { return {-a.y, a.x}; }

struct Parameters {
  double h, l_min, l_max, s_h, s_s, k_r, k_h, mu, c_c, g, dt;
};

struct Properties {
  double rigid, phase, target_area, alpha, beta, k_a, gamma, k_l, k_b, Q, c_v, rho, c_d, g_l;
};

struct Polygon;

struct Vertex {
  Vec r, v, f;
  double l0;  // rest length of the edge that starts here
  Polygon* polygon;
  Vertex* next_in_box;
};

struct Polygon : Properties {
  std::vector<Vertex> vertices;
  double area;

  Vertex* after(Vertex* v) { return v == &vertices.back() ? &vertices.front() : v + 1; }
  Vertex* before(Vertex* v) { return v == &vertices.front() ? &vertices.back() : v - 1; }
};

double area_of(const Polygon& p) {
  const Vec origin = p.vertices[0].r;
  double twice = 0;
  for (size_t i = 2; i < p.vertices.size(); ++i)
    twice += wedge(p.vertices[i - 1].r - origin, p.vertices[i].r - origin);
  return 0.5 * twice;
}

// The energy at one vertex depends on three vertices; each gets its part of the gradient.
void add_bending(Polygon& p) {
  for (Vertex& here : p.vertices) {
    Vertex &previous = *p.before(&here), &next = *p.after(&here);
    const Vec in = here.r - previous.r, out = next.r - here.r;
    const double l_in = norm(in), l_out = norm(out), b = l_in * l_out + dot(in, out);
    const double a = wedge(in, out) / b, scale = 8 * p.k_b * a / ((l_in + l_out) * b);
    const Vec on_previous = -scale * (perp(out) + a * out), on_next = -scale * (perp(in) - a * in);
    previous.f = previous.f + on_previous;
    next.f = next.f + on_next;
    here.f = here.f - on_previous - on_next;
  }
}

void set_inner_forces(Polygon& p, double g) {
  double rest_perimeter = 0;
  for (const Vertex& v : p.vertices) rest_perimeter += v.l0;
  const double sigma = rest_perimeter / std::sqrt(4 * M_PI * p.Q * p.target_area);
  const double pressure = 0.5 * p.k_a * (p.area - p.target_area);
  const double buoyancy = p.rho * g * p.phase / 6, drag = 0.25 * p.rho * p.c_d;
  const auto pull = [&](Vec e, double l0) {
    return ((p.gamma - p.k_l) / norm(e) + p.k_l * sigma / l0) * e;
  };
  Vec in = p.vertices.front().r - p.vertices.back().r;
  Vec pull_in = pull(in, p.vertices.back().l0);
  for (Vertex& v : p.vertices) {
    const Vec out = p.after(&v)->r - v.r, n = perp(in + out), pull_out = pull(out, v.l0);
    v.f = pressure * n + pull_out - pull_in - Vec{0, p.g_l} -
          (p.c_v + drag * std::abs(dot(v.v, n))) * v.v;
    if (buoyancy != 0)
      v.f = v.f + buoyancy * ((3 * v.r.y - in.y + out.y) * n - Vec{0, wedge(in, out)});
    in = out;
    pull_in = pull_out;
  }
  if (p.k_b != 0) add_bending(p);
}

void push(Vertex& v, Vec f) {
#pragma omp atomic
  v.f.x += f.x;
#pragma omp atomic
  v.f.y += f.y;
}

// Whether the way along the outline from P reaches N or M within the given length.
bool is_close_along(Vertex* P, const Vertex* N, const Vertex* M, double length) {
  for (const bool forward : {true, false}) {
    Vertex* v = P;
    for (double way = 0; way <= length;) {
      if (v == N || v == M) return true;
      Vertex* next = forward ? v->polygon->after(v) : v->polygon->before(v);
      way += norm(next->r - v->r);
      v = next;
    }
  }
  return false;
}

struct Approach {
  double xi;  // unclamped above
  double squared_distance;
};

// From the edge that runs along e to the point d, both relative to the edge's start.
Approach approach(Vec d, Vec e) {
  const double xi = std::max(dot(d, e) / dot(e, e), 0.0);
  const Vec gap = d - std::min(xi, 1.0) * e;
  return {xi, dot(gap, gap)};
}

void add_contact(Vertex* P, Vertex* N, const Parameters& c) {
  Vertex *previous = N->polygon->before(N), *next = N->polygon->after(N);
  if (P == N || P == previous || P == next) return;
  const Vec d = P->r - N->r;
  const Approach behind = approach(d, previous->r - N->r), ahead = approach(d, next->r - N->r);
  const double range = c.h + c.s_h + c.s_s;
  if (std::min(behind.squared_distance, ahead.squared_distance) >= range * range) return;
  const bool is_ahead = ahead.squared_distance < behind.squared_distance;
  const auto [xi, squared_distance] = is_ahead ? ahead : behind;
  if (xi > 1) return;
  Vertex* M = is_ahead ? next : previous;
  const bool is_self = P->polygon == N->polygon;
  if (is_self && c.l_min < c.h && is_close_along(P, N, M, c.h)) return;

  const double D = std::sqrt(squared_distance);
  const Vec u = (1 / D) * (d - xi * (M->r - N->r)), w = P->v - (1 - xi) * N->v - xi * M->v;
  const double E = D < c.h           ? c.k_r * (c.h - D)
                   : is_self         ? 0
                   : D < c.h + c.s_h ? c.k_h * (c.h - D)
                                     : c.k_h * c.s_h / c.s_s * (D - range);
  const double F = E - c.c_c * dot(w, u);
  Vec f = F * u;
  if (c.mu != 0 && !is_self) {
    const Vec slip = w - dot(w, u) * u;
    if (const double speed = norm(slip); speed > 0) f = f - (c.mu * std::abs(F) / speed) * slip;
  }
  push(*P, f);
  push(*N, (xi - 1) * f);
  push(*M, -xi * f);
}

class Simulation {
 public:
  explicit Simulation(const std::string& snapshot) {
    std::ifstream file(snapshot, std::ios::binary);
    const auto read = [&](auto& value) {
      if (!file.read(reinterpret_cast<char*>(&value), sizeof value))
        throw std::runtime_error(snapshot + ": missing or cut off");
    };
    int64_t count;
    read(parameters);
    read(count);
    polygons.resize(count);
    for (Polygon& p : polygons) {
      read(count);
      read(static_cast<Properties&>(p));
      p.vertices.resize(count);
    }
    for (Polygon& p : polygons) {
      for (Vertex& v : p.vertices) {
        read(v.r), read(v.v), read(v.l0);
        v.polygon = &p;
      }
      p.area = area_of(p);
    }
  }

  void compute_forces() {
#pragma omp parallel for
    for (Polygon& p : polygons)
      if (!p.rigid) set_inner_forces(p, parameters.g);
    size_boxes();
    fill_boxes();
#pragma omp parallel for
    for (Polygon& p : polygons)
      for (Vertex& v : p.vertices) add_contacts(&v);
  }

  void step() {
    compute_forces();
    const double dt = parameters.dt;
#pragma omp parallel for
    for (Polygon& p : polygons) {
      if (p.rigid) continue;
      for (Vertex& v : p.vertices) {
        v.v = v.v + dt * v.f;
        v.r = v.r + dt * v.v;
      }
      p.area = area_of(p);
      if (p.beta == 0 || p.area > p.beta * p.target_area || p.alpha < 0)
        p.target_area += p.alpha * dt;
    }
  }

  void write(Vec Vertex::*member, const std::string& path) const {
    std::ofstream file(path, std::ios::binary);
    for (const Polygon& p : polygons)
      for (const Vertex& v : p.vertices)
        file.write(reinterpret_cast<const char*>(&(v.*member)), sizeof(Vec));
    if (!file.flush()) throw std::runtime_error(path + ": cannot be written");
  }

 private:
  // A box is as wide as the longest edge plus the range, so partners are at most one box apart.
  void size_boxes() {
    double left = INFINITY, bottom = INFINITY, right = -INFINITY, top = -INFINITY, longest = 0;
#pragma omp parallel for reduction(min : left, bottom) reduction(max : right, top, longest)
    for (Polygon& p : polygons) {
      Vec previous = p.vertices.back().r;
      for (const Vertex& v : p.vertices) {
        left = std::min(left, v.r.x), right = std::max(right, v.r.x);
        bottom = std::min(bottom, v.r.y), top = std::max(top, v.r.y);
        longest = std::max(longest, dot(v.r - previous, v.r - previous));
        previous = v.r;
      }
      if (!std::isfinite(p.area)) longest = INFINITY;
    }
    if (!std::isfinite(longest)) throw std::runtime_error("the run blew up");
    // Remeshing would hold edges to l_max. Without this cap, its absence would slow us down.
    const double edge = std::min(std::sqrt(longest), parameters.l_max);
    cutoff = edge + parameters.h + parameters.s_h + parameters.s_s;
    boxes_per_length = 1 / cutoff;
    corner = {left, bottom};
    // A border of empty boxes spares the loop over neighbours its bounds checks.
    columns = int64_t((right - left) * boxes_per_length) + 3;
    first_in_box.assign(columns * (int64_t((top - bottom) * boxes_per_length) + 3), nullptr);
  }

  int64_t box_of(Vec r) const {
    const Vec place = boxes_per_length * (r - corner);
    return (int64_t(place.y) + 1) * columns + int64_t(place.x) + 1;
  }

  // Rigid vertices are never the node of a contact, so they stay out of the boxes.
  void fill_boxes() {
    for (Polygon& p : polygons) {
      if (p.rigid) continue;
      for (Vertex& v : p.vertices) {
        Vertex*& first = first_in_box[box_of(v.r)];
        v.next_in_box = first;
        first = &v;
      }
    }
  }

  void add_contacts(Vertex* P) {
    const int64_t home = box_of(P->r);
    for (int64_t middle = home - columns; middle <= home + columns; middle += columns)
      for (int64_t box = middle - 1; box <= middle + 1; ++box)
        for (Vertex* N = first_in_box[box]; N; N = N->next_in_box)
          if (dot(P->r - N->r, P->r - N->r) < cutoff * cutoff) add_contact(P, N, parameters);
  }

  Parameters parameters;
  std::vector<Polygon> polygons;
  std::vector<Vertex*> first_in_box;
  Vec corner;
  double cutoff, boxes_per_length;
  int64_t columns;
};

double seconds_for(Simulation& simulation, long steps) {
  const auto start = std::chrono::steady_clock::now();
  for (long step = 0; step < steps; ++step) simulation.step();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv, argv + argc);
  const std::string task = argc > 3 ? words[2] : "";
  if (task != "time" && task != "forces" && !(task == "positions" && argc > 4))
    throw std::runtime_error("give SNAPSHOT, then time STEPS, forces FILE or positions STEPS FILE");
  Simulation simulation(words[1]);
  if (task == "forces") {
    simulation.compute_forces();
    simulation.write(&Vertex::f, words[3]);
  } else if (task == "positions") {
    seconds_for(simulation, std::stol(words[3]));
    simulation.write(&Vertex::r, words[4]);
  } else {
    simulation.compute_forces();  // untimed: starts the threads and touches the memory
    std::cout << seconds_for(simulation, std::stol(words[3])) << '\n';
  }
} catch (const std::exception& error) {
  std::cerr << "baseline: " << error.what() << '\n';
  return 1;
}
