"""The names that a function cannot take in C, or in a C++ program that includes it."""

from unbraid.export.code import any_of

_C_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do
    double else enum extern false float for goto if inline int long nullptr register restrict
    return short signed sizeof static static_assert struct switch thread_local true typedef typeof
    typeof_unqual union unsigned void volatile while"""
_CPP_KEYWORDS = """and and_eq bitand bitor catch char(8|16|32)_t class co_await co_return co_yield
    compl concept const_cast consteval constinit contract_assert decltype delete dynamic_cast
    explicit export friend mutable namespace new noexcept not not_eq operator or or_eq private
    protected public reinterpret_cast requires static_cast template this throw try typeid typename
    using virtual wchar_t xor xor_eq"""

# A mathematical function has a form for each floating type, such as expf and expl.
_TYPES = "(f|l|f(16|32|64|128)x?|d(32|64|128))?"
_MATHEMATICS = """a?(sin|cos|tan)(h|pi)? atan2(pi)? c(a?(sin|cos|tan)h?|abs|arg|exp|imag|log|pow)
    c(proj|real|sqrt) canonicalize cbrt ceil compoundn conj copysign erfc? exp(2|10)?(m1)? fabs fdim
    floor fma fmax fmin f(max|min)imum(_mag)?(_num)? fmod frexp u?fromfpx? hypot [il]logb ldexp
    lgamma l{0,2}(rint|round) log(2|10)?(p1)? log1p logb modf nan nearbyint
    next(after|down|toward|up) pow[nr]? remainder remquo rootn roundeven rsqrt scalbl?n sqrt tgamma
    trunc"""
# C23, header by header. I, of complex.h, is left to those who do not include that.
_LIBRARY = f"""{any_of(_MATHEMATICS)}{_TYPES} f(add|sub|mul|div|fma|sqrt)l?
    d(add|sub|mul|div|fma|sqrt)l? fpclassify signbit (float|double)_t math_errhandling INFINITY NAN
    is(canonical|eqsig|finite|greater|greaterequal|inf|less|lessequal|lessgreater|nan|normal)
    is(signaling|subnormal|unordered|zero) HUGE_VAL[FL]? MATH_ERR(NO|EXCEPT)
    FP_(INFINITE|NAN|NORMAL|SUBNORMAL|ZERO|[IL]LOGB(0|NAN)|FAST_FMA[FL]?|INT_[A-Z]+)
    assert complex imaginary CMPLX[FL]? errno EDOM EILSEQ ERANGE
    isw?(alnum|alpha|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit)
    tow?(lower|upper) iswctype towctrans wctrans(_t)? wctype(_t)?
    fe(clear|raise|set|test)except fe(get|set|test)exceptflag fe[gs]et(env|mode|round)
    feholdexcept feupdateenv fe(nv|mode)_t fexcept_t
    FE_(ALL_EXCEPT|DFL_ENV|DFL_MODE|DIVBYZERO|INEXACT|INVALID|(OVER|UNDER)FLOW)
    FE_((DOWN|UP)WARD|TONEAREST|TOWARDZERO) DECIMAL_DIG DEC_(EVAL_METHOD|INFINITY|NAN)
    (FLT|L?DBL|DEC(32|64|128))_((DECIMAL_|MANT_)?DIG|(NORM_|TRUE_)?(MAX|MIN)((_10)?_EXP)?|EPSILON)
    (FLT|L?DBL|DEC(32|64|128))_(EVAL_METHOD|HAS_SUBNORM|IS_IEC_60559|RADIX|ROUNDS|SNAN)
    imax(abs|div|div_t) (PRI|SCN)[bBdiouxX]((LEAST|FAST)?(8|16|32|64)|MAX|PTR)
    u?int((_least|_fast)?(8|16|32|64)|max|ptr)_t CHAR_BIT MB_(LEN|CUR)_MAX
    U?INT((_LEAST|_FAST)?(8|16|32|64)|MAX|PTR)?_(MIN|MAX|WIDTH|C)
    ([SUW]?CHAR|U?SHRT|U?L?LONG|BOOL|PTRDIFF|SIG_ATOMIC|SIZE|WINT)_(MIN|MAX|WIDTH)
    localeconv setlocale LC_(ALL|COLLATE|CTYPE|MONETARY|NUMERIC|TIME) jmp_buf longjmp setjmp
    raise signal sig_atomic_t SIG(ABRT|FPE|ILL|INT|SEGV|TERM|_DFL|_ERR|_IGN)
    va_(arg|copy|end|list|start) kill_dependency memory_order(_[a-z_]+)?
    ATOMIC_[A-Z0-9_]+_(LOCK_FREE|INIT)
    atomic_(bool|[su]?char|u?short|u?int|u?l?long|[a-z0-9_]+_t|init|is_lock_free|[a-z]+_fence|flag)
    atomic_(load|store|exchange|(compare_exchange|fetch|flag)_[a-z_]+)(_explicit)?
    stdc_[a-z_]+ ckd_(add|sub|mul) NULL offsetof unreachable noreturn
    (max_align|nullptr|ptrdiff|size)_t
    BUFSIZ EOF FILE FILENAME_MAX FOPEN_MAX L_tmpnam SEEK_(CUR|END|SET) TMP_MAX std(in|out|err)
    clearerr f(close|eof|error|flush|getpos|open|pos_t|read|reopen|seek|setpos|tell|write)
    f?(get|put)w?[cs] (get|put)w?char ungetw?c v?(f|s|sn)?w?(printf|scanf) perror remove rename
    rewind setv?buf tmpfile tmpnam
    EXIT_(FAILURE|SUCCESS) RAND_MAX abort l{{0,2}}(abs|div|div_t) aligned_alloc at_quick_exit atexit
    ato(f|i|l|ll) bsearch [cm]alloc exit free(_sized|_aligned_sized)? getenv memalignment qsort
    quick_exit s?rand realloc system strfrom[dfl] (str|wcs)to(d|f|ld|u?ll?|[iu]max|k)
    mem(ccpy|set_explicit) w?mem(chr|cmp|cpy|move|set) strn?dup strerror
    (str|wcs)(n?cat|r?chr|n?cmp|coll|n?cpy|c?spn|ftime|len|pbrk|str|xfrm)
    call_once once_flag ONCE_FLAG_INIT TSS_DTOR_ITERATIONS
    cnd_(broadcast|destroy|init|signal|t|timedwait|wait) tss_(create|delete|dtor_t|get|set|t)
    mtx_(destroy|init|lock|plain|recursive|t|timed|timedlock|trylock|unlock)
    thrd_(busy|create|current|detach|equal|error|exit|join|nomem|sleep|start_t|success|t)
    thrd_(timedout|yield)
    CLOCKS_PER_SEC TIME_UTC (asc|c|gm|local)time(_r)? (clock|time)(_t)? difftime mktime timegm
    timespec_get(res)?
    WEOF btowc fwide mbr?len mbr?towc mbrtoc(8|16|32) c(8|16|32)rtomb mbsinit mbsr?towcs mbstate_t
    wcr?tomb wcsr?tombs wctob wint_t"""

_GNU_MATHEMATICS = """clog10 drem finite gamma isinf isnan [jy][01n] pow10 scalb signbit significand
    sincos"""
_BUILT_IN = f"""{any_of(_GNU_MATHEMATICS)}{_TYPES} l?gamma[fl]?_r alloca b(cmp|copy|zero)
    d?c?gettext exec(l|le|lp|v|ve|vp) ffs(l|ll|imax)? fork r?index isascii toascii mempcpy
    (posix_)?memalign stpn?cpy strn?casecmp strfmon strnlen vfork
    (f?printf|f?put[cs]|putchar|fwrite)_unlocked"""
_MACROS = "linux unix i386 WIN32 WIN64 WINNT"

RESERVED = {
    "a keyword of C": _C_KEYWORDS,
    "a keyword of C++": _CPP_KEYWORDS,
    "the entry point of a C program": "main",
    "the namespace of the C++ standard library": "std",
    "a name in the C standard library": _LIBRARY,
    "a built-in function of GCC and Clang": _BUILT_IN,
    "a macro that C compilers predefine": _MACROS,
}
