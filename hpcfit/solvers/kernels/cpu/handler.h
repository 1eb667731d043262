// Runs a batch of grids.
//
// Operands: state, constants, coefficients, weights, steps[, cotangent].
// Results: the later state; or, given a cotangent, the earlier cotangent, the sensitivities to the
// parameters and, if COUPLED, those to the weights.
#pragma once

#include "entry.h"
#include "member.h"

namespace {

class Call : public Batch {
 public:
  explicit Call(const XLA_FFI_CallFrame* frame)
      : args_(reinterpret_cast<XLA_FFI_Buffer**>(frame->args.args)),
        results_(reinterpret_cast<XLA_FFI_Buffer**>(frame->rets.rets)),
        backward_(frame->args.size == 6) {
    result = results_[0], rank = results_[0]->rank - 4;
  }

  void run(long member, const Team& team, int threads) {
    const Operands operands = {
        at<float>(args_[0], member), at<float>(args_[1], member), at<float>(args_[2], member),
        at<float>(args_[3], member), *at<int>(args_[4], member),
        backward_ ? at<float>(args_[5], member) : nullptr, at<float>(results_[0], member),
        backward_ ? at<float>(results_[1], member) : nullptr,
        backward_ && COUPLED ? at<float>(results_[2], member) : nullptr};
    const int64_t* space = results_[0]->dims + rank + 1;
    try {
      Member(operands, space[0], space[1], space[2], team, threads).run();
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  }

  std::atomic<bool> out_of_memory{false};

 private:
  XLA_FFI_Buffer **args_, **results_;
  const bool backward_;
};

}  // namespace

bool compute(const XLA_FFI_CallFrame* frame) {
  Call call(frame);
  const Team team(thread_limit);
  // Whole members go to threads while there are enough; the rest are each split between them.
  const long members = call.members(), whole = members - members % team.size;
  std::atomic<long> next{0};
  if (whole)
    team.run(team.size, [&](int) {
      for (long member; (member = next++) < whole;) call.run(member, team, 1);
    });
  for (long member = whole; member < members; ++member) call.run(member, team, team.size);
  return !call.out_of_memory;
}
