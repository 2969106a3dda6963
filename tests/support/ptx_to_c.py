"""PTX as C that computes the same bits, one thread after another.

It follows the PTX ISA for the instructions that LLVM gives our kernels, and raises on any other.
Every register holds its bits in a uint64_t. Threads that talk to each other are not covered: it
knows no barriers, shuffles or shared memory, and reports a byte that two threads touch.
"""

import re
from typing import NamedTuple

PRELUDE = r"""
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef uint64_t u64, b64;  typedef uint32_t u32, b32;  typedef uint16_t u16, b16;
typedef uint8_t u8, b8, pred;
typedef int64_t s64;  typedef int32_t s32;  typedef int16_t s16;  typedef int8_t s8;
typedef double f64;  typedef float f32;

static f64 as_f64(u64 bits) { f64 x; memcpy(&x, &bits, 8); return x; }
static f32 as_f32(u64 bits) { u32 low = bits; f32 x; memcpy(&x, &low, 4); return x; }
static u64 bits_f64(f64 x) { u64 bits; memcpy(&bits, &x, 8); return bits; }
static u64 bits_f32(f32 x) { u32 bits; memcpy(&bits, &x, 4); return bits; }

/* `owners` has, for each byte, the thread that has touched it. Without it, none may write. */
typedef struct { u64 first, end; u32 *owners; } Buffer;
enum { OUT_OF_BOUNDS = 1, MISALIGNED, READ_ONLY, SHARED_BYTE };

static int fault_of(const Buffer *buffer, u64 address, int size, int writes, u32 thread) {
  for (; buffer->first; buffer++) {
    if (address < buffer->first || address + size > buffer->end) continue;
    if (address % size) return MISALIGNED;
    if (!buffer->owners) return writes ? READ_ONLY : 0;
    u32 *owner = buffer->owners + (address - buffer->first);
    for (int byte = 0; byte < size; byte++) {
      if (owner[byte] && owner[byte] != thread) return SHARED_BYTE;
      owner[byte] = thread;
    }
    return 0;
  }
  return OUT_OF_BOUNDS;
}
"""
FAULTS = {1: "out of bounds", 2: "misaligned", 3: "read-only", 4: "another thread's byte"}
# `launch` gives the line of a fault times this, plus its kind.
FAULT_KINDS = 8

TYPE = re.compile(r"[bsuf](8|16|32|64)|pred")
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
INFIX |= {"and": "&", "or": "|", "xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
ROUNDINGS = {"rni": "rint", "rmi": "floor", "rpi": "ceil", "rzi": "trunc"}
MODIFIERS = {*COMPARISONS, *(f"{name}u" for name in COMPARISONS), *ROUNDINGS, "nan", "num"}
MODIFIERS |= {"rn", "uni", "to", "global", "param", "const", "nc", "wide", "v2", "v4"}
MODIFIERS |= {"l", "r", "wrap"}
# Without `.rn`, ptxas may fuse or approximate these, and the GPU's bits would be its own.
ROUNDED = {"add", "sub", "mul", "div", "fma", "rcp", "sqrt"}


class Instruction(NamedTuple):
    name: str
    modifiers: list[str]
    # Of the result first. Only a conversion has two.
    types: list[str]
    operands: list[str]
    line: int

    @property
    def type(self):
        return self.types[-1]

    @property
    def bits(self):
        return 1 if self.type == "pred" else int(self.type[1:])

    @property
    def is_float(self):
        return self.type.startswith("f")

    @property
    def suffix(self):
        """Of the C library's functions for this type."""
        return "f" if self.type == "f32" else ""

    def read(self, place, kind=None):
        return _value(self.operands[place], kind or self.type)

    def assign(self, value, kind=None):
        kind = kind or self.type
        bits = f"bits_{kind}({value})" if kind.startswith("f") else f"({kind})({value})"
        return f"{_bits(self.operands[0])} = {bits};"


def translated(ptx):
    """C with `int launch(Buffer *buffers, int count, int blocks, int threads)`."""
    head, body = re.split(r"^\{$", ptx, maxsplit=1, flags=re.MULTILINE)
    constants, registered = [], []
    pattern = r"\.(?:global|const) \.align (\d+) \.b8 ([\w$]+)\[(\d+)\](?: = (\{.*?\}))?;"
    for alignment, symbol, size, content in re.findall(pattern, head, re.DOTALL):
        name = _identifier(symbol)
        constants.append(
            f"static _Alignas({alignment}) const u8 {name}[{size}] = {content or '{0}'};"
        )
        registered.append(f"buffers[count++] = (Buffer){{(u64){name}, (u64){name} + {size}, 0}};")
    # LLVM wraps the split of a register in a scope, for the half that it does not need.
    body = re.sub(r"\{\s*\.reg \.b\d+ tmp;(.*?;)\s*\}", r"\1", body)
    lines = enumerate(body.splitlines(), head.count("\n") + 1)
    return "\n".join(
        [
            PRELUDE,
            *constants,
            "static int one_thread(const Buffer *buffers, u64 tid_x, u64 ctaid_x, u32 thread) {",
            "int fault; u64 address, tmp;",
            *(_line(text, number) for number, text in lines),
            "return 0; }",
            "int launch(Buffer *buffers, int count, int blocks, int threads) {",
            *registered,
            "for (int n = 0; n < blocks * threads; n++) {",
            "  int fault = one_thread(buffers, n % threads, n / threads, n + 1);",
            "  if (fault) return fault;",
            "} return 0; }",
        ]
    )


def _line(text, number):
    text = text.partition("//")[0].strip().removesuffix(";")
    if text in ("", "}") or text.startswith(".pragma"):
        return ""
    if text.endswith(":"):
        return f"{_identifier(text)};"
    if registers := re.fullmatch(r"\.reg \.\w+\s+%(\w+)<(\d+)>", text):
        return "u64 " + ", ".join(f"{registers[1]}{n}" for n in range(int(registers[2]))) + ";"
    parts = re.fullmatch(r"(?:@(!?)%(\w+)\s+)?([a-z][\w.]*)\s*(.*)", text)
    if not parts:
        raise NotImplementedError(text)
    negation, guard, opcode, operands = parts.groups()
    name, *modifiers = opcode.split(".")
    types = list(filter(TYPE.fullmatch, modifiers))
    if name not in RULES or set(modifiers) - set(types) - MODIFIERS:
        raise NotImplementedError(opcode)
    operands = re.findall(r"\{.*?\}|[^,\s][^,]*", operands)
    instruction = Instruction(name, modifiers, types, operands, number)
    if name in ROUNDED and instruction.is_float and "rn" not in modifiers:
        raise NotImplementedError(f"{opcode} leaves its rounding open")
    statement = RULES[name](instruction)
    return f"if ({negation}{guard}) {{ {statement} }}" if guard else statement


def _identifier(symbol):
    return re.sub(r"[$.]", "_", symbol)


def _bits(operand):
    """Of a register, a literal, or a constant's address."""
    if re.fullmatch(r"0[dDfF][0-9A-Fa-f]+", operand):
        return f"0x{operand[2:]}ULL"
    if re.fullmatch(r"-?\d\w*", operand):
        return f"(u64){operand.removesuffix('U')}ULL"
    if operand.startswith("%") or operand == "tmp":
        return _identifier(operand.removeprefix("%"))
    return f"(u64){_identifier(operand)}"


def _value(operand, kind):
    if kind == "pred":
        return f"({_bits(operand)} != 0)"
    return f"as_{kind}({_bits(operand)})" if kind.startswith("f") else f"(({kind}){_bits(operand)})"


def _members(operand):
    return operand.strip("{}").replace(" ", "").split(",")


def _access(x, address, registers, writes):
    """Checks the address, and gives each register with the C of its place in memory."""
    terms = " + ".join(map(_bits, address.strip("[]").split("+")))
    size = x.bits // 8 * len(registers)
    check = f"address = {terms}; fault = fault_of(buffers, address, {size}, {writes}, thread);"
    check += f" if (fault) return {x.line * FAULT_KINDS} + fault;"
    raw = x.type.replace("f", "u")
    return check, [(_bits(one), f"(({raw} *)address)[{n}]") for n, one in enumerate(registers)]


def _load(x):
    if "param" in x.modifiers:
        place = x.operands[1].strip("[]").rpartition("_")[2]
        return f"{_bits(x.operands[0])} = buffers[{place}].first;"
    check, pairs = _access(x, x.operands[1], _members(x.operands[0]), writes=0)
    return check + "".join(f" {register} = {memory};" for register, memory in pairs)


def _store(x):
    check, pairs = _access(x, x.operands[0], _members(x.operands[1]), writes=1)
    return check + "".join(f" {memory} = {register};" for register, memory in pairs)


def _move(x):
    target, source = x.operands
    half = x.bits // 2
    if source.startswith("{"):
        low, high = (_value(part, f"u{half}") for part in _members(source))
        return x.assign(f"{low} | (u64){high} << {half}")
    if target.startswith("{"):
        low, high = map(_bits, _members(target))
        return f"{low} = (u{half}){_bits(source)}; {high} = (u{half})({_bits(source)} >> {half});"
    return x.assign(x.read(1))


def _convert(x):
    target, source = x.types[0], x.read(1)
    value = source
    for rounding in ROUNDINGS.keys() & set(x.modifiers):
        value = f"{ROUNDINGS[rounding]}{x.suffix}({source})"
    if not x.is_float or target.startswith("f"):
        return x.assign(value, target)
    # It saturates. NaN gives 0, or the highest bit alone if either type has 64 bits.
    width = int(target[1:])
    low, end = (-(2 ** (width - 1)), 2 ** (width - 1)) if target[0] == "s" else (0, 2**width)
    of_nan = 2 ** (width - 1) if 64 in (width, x.bits) else 0
    saturated = f"{value} <= {low}.0 ? ({target}){low}ULL : {value} >= {end}.0"
    saturated += f" ? ({target}){end - 1}ULL : ({target}){value}"
    return x.assign(f"isnan({source}) ? ({target}){of_nan}ULL : {saturated}", target)


def _compare(x):
    how, a, b = x.modifiers[0], x.read(1), x.read(2)
    unordered = f"({a} != {a} || {b} != {b})"
    if how in ("nan", "num"):
        return x.assign(unordered if how == "nan" else f"!{unordered}", "pred")
    if how in COMPARISONS:
        return x.assign(f"!{unordered} && {a} {COMPARISONS[how]} {b}", "pred")
    return x.assign(f"{unordered} || {a} {COMPARISONS[how[:2]]} {b}", "pred")


def _infix(x):
    return x.assign(f"{x.read(1)} {INFIX[x.name]} {x.read(2)}")


def _multiply(x):
    if x.is_float:
        return _infix(x)
    widest = "__int128" if x.type.startswith("s") else "unsigned __int128"
    kind = f"{x.type[0]}{2 * x.bits}" if "wide" in x.modifiers else x.type
    product = f"(({widest}){x.read(1)} * {x.read(2)} >> {x.bits if 'hi' in x.modifiers else 0})"
    return x.assign(f"{product} + {x.read(3, kind)}" if x.name == "mad" else product, kind)


def _extreme(x):
    a, b = x.read(1), x.read(2)
    if x.is_float:
        return x.assign(f"f{x.name}{x.suffix}({a}, {b})")
    return x.assign(f"{a} {'<' if x.name == 'min' else '>'} {b} ? {a} : {b}")


def _absolute(x):
    a = x.read(1)
    return x.assign(f"fabs{x.suffix}({a})" if x.is_float else f"{a} < 0 ? -{a} : {a}")


def _shift(x):
    a, count = x.read(1), x.read(2, "u32")
    if x.name == "shl":
        return x.assign(f"{count} >= {x.bits} ? 0 : {a} << {count}")
    return x.assign(f"{count} >= {x.bits} ? -({a} < 0) : {a} >> {count}")


def _funnel_shift(x):
    both, count = f"((u64){x.read(2)} << 32 | {x.read(1)})", f"({x.read(3)} & 31)"
    return x.assign(f"{both} << {count} >> 32" if "l" in x.modifiers else f"{both} >> {count}")


def _bit_field(x):
    if not x.type.startswith("u"):
        raise NotImplementedError("a signed bit field")
    return x.assign(f"{x.read(1)} >> {x.read(2, 'u32')} & ((1ULL << {x.read(3, 'u32')}) - 1)")


RULES = {
    **dict.fromkeys(INFIX, _infix),
    **dict.fromkeys(("mul", "mad"), _multiply),
    **dict.fromkeys(("min", "max"), _extreme),
    **dict.fromkeys(("shl", "shr"), _shift),
    "ret": lambda x: "return 0;",
    "bra": lambda x: f"goto {_identifier(x.operands[0])};",
    "ld": _load,
    "st": _store,
    "mov": _move,
    "cvta": _move,
    "cvt": _convert,
    "setp": _compare,
    "abs": _absolute,
    "shf": _funnel_shift,
    "bfe": _bit_field,
    "neg": lambda x: x.assign(f"-{x.read(1)}"),
    "not": lambda x: x.assign(f"!{x.read(1)}" if x.type == "pred" else f"~{x.read(1)}"),
    "rcp": lambda x: x.assign(f"1 / {x.read(1)}"),
    "sqrt": lambda x: x.assign(f"sqrt{x.suffix}({x.read(1)})"),
    "fma": lambda x: x.assign(f"fma{x.suffix}({x.read(1)}, {x.read(2)}, {x.read(3)})"),
    "copysign": lambda x: x.assign(f"copysign{x.suffix}({x.read(2)}, {x.read(1)})"),
    "selp": lambda x: x.assign(f"{x.read(3, 'pred')} ? {x.read(1)} : {x.read(2)}"),
}
