// The whole BICM(-ID) loop, twin of receivers/loop.py. A lane is refilled when its frame stops.
#include <cmath>

#include "demapper.hpp"
#include "turbo.hpp"

namespace {

struct Job {
  const float* metrics;        // [frames, symbols, classes]
  const int64_t* positions;    // [n]
  const int64_t* permutation;  // [k]
  float* llrs;                 // [frames, k], or null
  float* history;              // [frames, iterations, k], or null
  uint32_t* decisions;         // [frames, iterations, words], or null
  int64_t* used;               // [frames]
  bool* converged;             // [frames]
  Index k, n, bits, iterations, feedback, early_stop;
  float sure_ratio;

  Index symbols() const { return (n + bits - 1) / bits; }
  Index words() const { return (k + 31) / 32; }
};

template <int USERS, bool MAX_LOG>
class Receiver {
  using Msg = Message<USERS>;
  static constexpr int WIDTH = Msg::VALUES - 1;
  const Job& job;
  const Slots slots;
  const TurboLayout layout;
  Demapper<USERS> demapper;
  Turbo<USERS, MAX_LOG> turbo;
  std::vector<Msg> channel, feedback;
  std::vector<Vec> copy_llrs, total_llrs, previous_total_llrs;  // only with repetition
  Buffer<Words> signs;

  void demap(Ints unprimed) {
    const int32_t* const slot = slots.of_sent_bit.data();
    if (!slots.repeats) {
      const Msg* const priors = feedback.data();
      Msg* const out = channel.data();
      return demapper.template demap<true>(
          [=](Index i) INLINED { return priors[slot[i]].neutral_where(unprimed); },
          [=](Index i, const Msg& message) INLINED { out[slot[i]] = message; });
    }
    // A product of many copies could overflow, so they are combined as LLRs.
    total_llrs.swap(previous_total_llrs);
    std::fill(total_llrs.begin(), total_llrs.end(), Vec{});
    demapper.template demap<false>(
        [&](Index i) {
          if (i >= job.n) return Msg::neutral();
          Vec llr[WIDTH];
          feedback[slot[i]].to_llrs(llr);
          for (int v = 0; v < WIDTH; ++v)
            llr[v] += previous_total_llrs[slot[i] * WIDTH + v] - copy_llrs[i * WIDTH + v];
          return Msg::from_llrs(llr).neutral_where(unprimed);
        },
        [&](Index i, const Msg& message) {
          message.to_llrs(&copy_llrs[i * WIDTH]);
          for (int v = 0; v < WIDTH; ++v)
            total_llrs[slot[i] * WIDTH + v] += copy_llrs[i * WIDTH + v];
        });
    for (Index s = 1; s < slots.count; ++s) channel[s] = Msg::from_llrs(&total_llrs[s * WIDTH]);
  }

  // Packs the hard decisions, and returns the lanes in which every bit is beyond doubt.
  Ints decide() {
    const Vec* const ratios = turbo.posterior;
    Words least = ~Words{};
    for (Index word = 0; word < job.words(); ++word) {
      Words packed = {};
      for (Index bit = std::min(job.k, 32 * word + 32) - 1; bit >= 32 * word; --bit) {
        packed += packed - (Words)(ratios[bit] > 1.f);
        // Positive floats are ordered like their bit patterns: this is small for doubtful bits.
        const Words above_low = (Words)ratios[bit] - (Words)splat(1 / job.sure_ratio);
        least = above_low < least ? above_low : least;
      }
      signs[word] = packed;
    }
    return least >= (Words)splat(job.sure_ratio) - (Words)splat(1 / job.sure_ratio);
  }

  void write_llrs(int lane, float* out) const {
    for (Index bit = 0; bit < job.k; ++bit) out[bit] = turbo.posterior[bit][lane];
    for (Index bit = 0; bit < job.k; bit += LANES) {
      const int count = lanes_for(job.k - bit);
      store(out + bit, vlog(load(out + bit, count)), count);
    }
  }

  // A frame that stops keeps its last output for the remaining iterations.
  template <class Item>
  void repeat_last(Item* row, Index width, Index iteration) const {
    for (Index later = 1; iteration + later < job.iterations; ++later)
      std::copy_n(row, width, row + later * width);
  }

  void record(int lane, Index frame, Index iteration, bool last) const {
    const Index row = frame * job.iterations + iteration;
    if (job.decisions) {
      uint32_t* out = job.decisions + row * job.words();
      for (Index word = 0; word < job.words(); ++word) out[word] = signs[word][lane];
      if (last) repeat_last(out, job.words(), iteration);
    }
    if (job.history) {
      write_llrs(lane, job.history + row * job.k);
      if (last) repeat_last(job.history + row * job.k, job.k, iteration);
    }
    if (job.llrs && last) write_llrs(lane, job.llrs + frame * job.k);
  }

 public:
  explicit Receiver(const Job& job)
      : job(job), slots(job.positions, job.n, job.k, job.symbols() * job.bits),
        layout(job.k, job.permutation, [&](Index position) { return slots.of_position[position]; }),
        demapper(job.symbols(), job.bits, job.symbols() * job.bits - job.n), turbo(layout),
        channel(slots.count, Msg::neutral()), feedback(channel),
        copy_llrs(slots.repeats * slots.of_sent_bit.size() * WIDTH),
        total_llrs(slots.repeats * slots.count * WIDTH), previous_total_llrs(total_llrs),
        signs(job.words()) {}

  void run(Queue& queue) {
    const Index frame_size = job.symbols() << (USERS * job.bits);
    Index frame[LANES], iteration[LANES];
    bool busy[LANES] = {};
    while (true) {
      Ints fresh = {};
      bool any_fresh = false;
      for (int lane = 0; lane < LANES; ++lane) {
        if (busy[lane] || !queue.take(frame[lane])) continue;
        demapper.load(lane, job.metrics + frame[lane] * frame_size);
        iteration[lane] = 0;
        fresh[lane] = -1;
        busy[lane] = any_fresh = true;
      }
      if (std::count(busy, busy + LANES, true) == 0) return;

      if (job.feedback || any_fresh) demap(job.feedback ? fresh : ~Ints{});
      if (job.feedback) turbo.template iterate<true>(channel.data(), feedback.data(), fresh);
      else turbo.template iterate<false>(channel.data(), nullptr, fresh);

      const Ints sure = decide();
      for (int lane = 0; lane < LANES; ++lane) {
        if (!busy[lane]) continue;
        const bool last = iteration[lane] + 1 == job.iterations || (job.early_stop && sure[lane]);
        record(lane, frame[lane], iteration[lane]++, last);
        job.used[frame[lane]] = iteration[lane];
        job.converged[frame[lane]] = sure[lane];
        busy[lane] = !last;
      }
    }
  }
};

}  // namespace

KERNEL twrc_receive(const float* metrics, const int64_t* positions, const int64_t* permutation,
                    float* llrs, float* history, uint32_t* decisions, int64_t* used,
                    bool* converged, Index frames, Index k, Index n, Index bits, Index users,
                    Index max_log, Index iterations, Index feedback, Index early_stop,
                    double sure_llr, Index threads) {
  const Job job{metrics, positions, permutation, llrs,       history,  decisions,  used, converged,
                k,       n,         bits,        iterations, feedback, early_stop,
                float(std::exp(sure_llr))};
  return with_decoder(users, max_log, [&](auto USERS, auto MAX_LOG) {
    return in_parallel(frames, LANES, threads,
                       [&](Queue& queue) { Receiver<USERS, MAX_LOG>(job).run(queue); });
  });
}
