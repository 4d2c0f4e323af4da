// The least that is needed to switch between stacks.
#include <ucontext.h>

namespace emulator {

const size_t STACK_BYTES = 64 << 10;

#if defined(__x86_64__)
// Many times quicker than swapcontext, which makes a system call.
struct Context {
  void** stack_pointer;
};

__attribute__((naked, noipa, no_sanitize("address", "thread")))
static void switch_context(Context* from, Context* to) {
  asm("push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15;"
      "mov %rsp, (%rdi); mov (%rsi), %rsp;"
      "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx;"
      "pop %rdx; jmp *%rdx");
}

static void prepare_context(Context* context, char* stack, void (*start)()) {
  const int saved_registers = 6;
  void** resume_at = (void**)(stack + STACK_BYTES) - 2;  // leaves the stack aligned as after a call
  *resume_at = (void*)start;
  context->stack_pointer = resume_at - saved_registers;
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
