// The entry point that XLA calls. It uses the C interface, which compiles in no time.
//
// Operands: state, constants, coefficients, weights, steps[, cotangent].
// Results: the later state; or, given a cotangent, the earlier cotangent and the sensitivities.
// Each leads with the axes that vmap added, of length one where the operand is shared.
#pragma once

#include "member.h"
#include "xla/ffi/api/c_api.h"

namespace {

int thread_limit = 1;

class Call {
 public:
  explicit Call(const XLA_FFI_CallFrame* frame)
      : args_(reinterpret_cast<XLA_FFI_Buffer**>(frame->args.args)),
        results_(reinterpret_cast<XLA_FFI_Buffer**>(frame->rets.rets)),
        backward_(frame->args.size == 6),
        batch_rank_(results_[0]->rank - 4) {}

  long members() const {
    long count = 1;
    for (int axis = 0; axis < batch_rank_; ++axis) count *= results_[0]->dims[axis];
    return count;
  }

  void run(long member, const Team& team, int threads) {
    const Operands operands = {
        at<float>(args_[0], member), at<float>(args_[1], member), at<float>(args_[2], member),
        at<float>(args_[3], member), *at<int>(args_[4], member),
        backward_ ? at<float>(args_[5], member) : nullptr, at<float>(results_[0], member),
        backward_ ? at<float>(results_[1], member) : nullptr};
    const int64_t* space = results_[0]->dims + batch_rank_ + 1;
    try {
      Member(operands, space[0], space[1], space[2], team, threads).run();
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  }

  std::atomic<bool> out_of_memory{false};

 private:
  template <class T>
  T* at(const XLA_FFI_Buffer* buffer, long member) const {
    long offset = 0, stride = 1;
    for (int axis = buffer->rank - 1; axis >= 0; --axis) {
      if (axis < batch_rank_) {
        if (buffer->dims[axis] > 1) offset += member % buffer->dims[axis] * stride;
        member /= results_[0]->dims[axis];
      }
      stride *= buffer->dims[axis];
    }
    return static_cast<T*>(buffer->data) + offset;
  }

  XLA_FFI_Buffer **args_, **results_;
  const bool backward_;
  const int batch_rank_;
};

}  // namespace

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT void hpcfit_set_threads(int count) { thread_limit = count; }

EXPORT XLA_FFI_Error* hpcfit_flow(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  FlushDenormals flush;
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

  if (!call.out_of_memory) return nullptr;
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                     "out of memory in the fused kernel",
                                     XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return frame->api->XLA_FFI_Error_Create(&error);
}
