// Runs a batch of grids.
//
// Operands: state, constants, coefficients, weights, steps[, cotangents, later states, tickets].
// Results: the later states[, tickets]; or, given cotangents, the earlier cotangent, the
// sensitivities to the parameters and, if COUPLED, those to the weights.
#pragma once

#include "entry.h"
#include "member.h"

namespace {

class Call : public Batch {
 public:
  explicit Call(const XLA_FFI_CallFrame* frame)
      : args_(reinterpret_cast<XLA_FFI_Buffer**>(frame->args.args)),
        results_(reinterpret_cast<XLA_FFI_Buffer**>(frame->rets.rets)),
        backward_(frame->args.size > 5),
        keeps_(frame->rets.size > 1) {
    result = results_[0], rank = args_[0]->rank - 4;
  }

  int steps(long member) const { return *at<int>(args_[4], member); }

  int shares(int threads) const {
    const int64_t* space = args_[0]->dims + rank + 1;
    return Member::shares(space[0], space[1], space[2], threads);
  }

  void run(long member, const Team& team, int threads) {
    const auto floats = [&](const XLA_FFI_Buffer* buffer) { return at<float>(buffer, member); };
    const auto tickets = [&](const XLA_FFI_Buffer* buffer) {
      return reinterpret_cast<Ticket*>(at<int>(buffer, member));
    };
    Operands operands = {floats(args_[0]), floats(args_[1]), floats(args_[2]), floats(args_[3]),
                         steps(member), int((backward_ ? args_[5] : results_[0])->dims[rank])};
    const int64_t* space = args_[0]->dims + rank + 1;
    try {
      if (!backward_) {
        operands.later = floats(results_[0]);
        operands.tickets = keeps_ ? tickets(results_[1]) : nullptr;
        return Member(operands, space, team, threads).advance();
      }
#if ADJOINT
      operands.cotangents = floats(args_[5]), operands.later = floats(args_[6]);
      operands.tickets = tickets(args_[7]);
      operands.earlier = floats(results_[0]), operands.sensitivity = floats(results_[1]);
      operands.by_weights = COUPLED ? floats(results_[2]) : nullptr;
      Member(operands, space, team, threads).pull_back();
#endif
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  }

  std::atomic<bool> out_of_memory{false};

 private:
  XLA_FFI_Buffer **args_, **results_;
  const bool backward_, keeps_;
};

}  // namespace

bool compute(const XLA_FFI_CallFrame* frame) {
  struct Task {
    long member;
    int steps;
  };
  Call call(frame);
  const long members = call.members();
  Task* tasks = static_cast<Task*>(malloc((members + 1) * sizeof(Task)));
  if (!tasks) return false;
  long busy = 0;
  for (long i = 0; i < members; ++i) tasks[i] = {i, call.steps(i)}, busy += tasks[i].steps > 0;
  qsort(tasks, members, sizeof(Task), [](const void* a, const void* b) {
    return static_cast<const Task*>(b)->steps - static_cast<const Task*>(a)->steps;
  });
  // Whole members go to threads, the longest first. Any that are over are split between the
  // threads one after another, if that is sooner done than one more round.
  const Team team(thread_limit);
  const long over = busy % team.size, split = over < call.shares(team.size) ? over : 0;
  for (long i = 0; i < split; ++i) call.run(tasks[i].member, team, team.size);
  std::atomic<long> next{split};
  team.run(busy > split ? team.size : 1, [&](int) {
    for (long i; (i = next++) < members;) call.run(tasks[i].member, team, 1);
  });
  free(tasks);
  return !call.out_of_memory;
}
