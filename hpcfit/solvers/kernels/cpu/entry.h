// The entry point that XLA calls. It uses the C interface, which compiles in no time.
#pragma once

#include "team.h"
#include "xla/ffi/api/c_api.h"

static int thread_limit = 1;

// The axes that vmap added lead every operand, with length one where it is shared.
struct Batch {
  const XLA_FFI_Buffer* result;
  int rank;

  long members() const {
    long count = 1;
    for (int axis = 0; axis < rank; ++axis) count *= result->dims[axis];
    return count;
  }

  template <class T>
  T* at(const XLA_FFI_Buffer* buffer, long member) const {
    long offset = 0, stride = 1;
    for (int axis = buffer->rank - 1; axis >= 0; --axis) {
      if (axis < rank) {
        if (buffer->dims[axis] > 1) offset += member % buffer->dims[axis] * stride;
        member /= result->dims[axis];
      }
      stride *= buffer->dims[axis];
    }
    return static_cast<T*>(buffer->data) + offset;
  }
};

// Each kernel defines this. It returns false if it ran out of memory.
bool compute(const XLA_FFI_CallFrame* frame);

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT void hpcfit_set_threads(int count) { thread_limit = count; }

EXPORT XLA_FFI_Error* hpcfit_call(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  FlushDenormals flush;
  if (compute(frame)) return nullptr;
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                     "out of memory in the fused kernel",
                                     XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return frame->api->XLA_FFI_Error_Create(&error);
}
