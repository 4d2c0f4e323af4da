// The least that is needed to switch between stacks.
#include <ucontext.h>

namespace emulator {

const size_t STACK_BYTES = 64 << 10;

#if defined(__x86_64__)
// Many times quicker than swapcontext, which makes a system call.
struct Context {
  void* stack_pointer;
  void* frame_pointer;
  void* resume_at;
};

// Inlined, since a call that returns elsewhere would spoil the prediction of all later returns.
__attribute__((always_inline)) static inline void switch_context(Context* from, Context* to) {
  asm volatile(
      "lea 1f(%%rip), %%rax; mov %%rsp, (%0); mov %%rbp, 8(%0); mov %%rax, 16(%0);"
      "mov (%1), %%rsp; mov 8(%1), %%rbp; jmp *16(%1); 1:"
      : "+D"(from), "+S"(to)
      :
      : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0",
        "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11",
        "xmm12", "xmm13", "xmm14", "xmm15", "memory", "cc");
}

static void prepare_context(Context* context, char* stack, void (*start)()) {
  context->stack_pointer = stack + STACK_BYTES - sizeof(void*);  // aligned as after a call
  context->frame_pointer = nullptr;
  context->resume_at = (void*)start;
}
#else
typedef ucontext_t Context;

static void switch_context(Context* from, Context* to) { swapcontext(from, to); }

static void prepare_context(Context* context, char* stack, void (*start)()) {
  getcontext(context);
  context->uc_stack.ss_sp = stack;
  context->uc_stack.ss_size = STACK_BYTES;
  makecontext(context, start, 0);
}
#endif

}  // namespace emulator
