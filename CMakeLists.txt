cmake_minimum_required(VERSION 3.18...3.30)
project(xcg LANGUAGES NONE)

option(XCG_STRICT "Treat warnings as errors" OFF)
option(XCG_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

# Only a missing compiler or missing headers leave the core out. `xcg doctor` reads which it was.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python 3.11 COMPONENTS Interpreter Development.Module NumPy
    OPTIONAL_COMPONENTS ${SKBUILD_SABI_COMPONENT})
endif()
if(NOT CMAKE_CXX_COMPILER OR NOT "cxx_std_17" IN_LIST CMAKE_CXX_COMPILE_FEATURES)
  set(CAUSE "a working C++ compiler was missing")
elseif(NOT Python_Development.Module_FOUND)
  set(CAUSE "Python's headers were missing")
endif()
if(CAUSE)
  message(WARNING "xcg will take its slower reference path: ${CAUSE}")
  file(WRITE ${CMAKE_BINARY_DIR}/not_built.txt "${CAUSE}")
  install(FILES ${CMAKE_BINARY_DIR}/not_built.txt DESTINATION xcg_backends/native)
  return()
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Python may have loaded an older msvcp140.dll, beside which a constexpr std::mutex crashes.
if(MSVC)
  add_compile_definitions(_DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR NOMINMAX)
endif()

set(CPP backends/xcg_backends/native/cpp)
nanobind_add_module(core STABLE_ABI NOMINSIZE NB_SUPPRESS_WARNINGS
  ${CPP}/module.cpp ${CPP}/sweeps.cpp)
target_link_libraries(core PRIVATE Python::NumPy Threads::Threads)

# The kernels are compiled for each width of vector, in bytes, and chosen at run time.
set(WIDTHS 0)
set(FLAGS "")
if(NOT CMAKE_CXX_COMPILER_ID STREQUAL "MSVC") # which has no types for vectors
  list(APPEND WIDTHS 16)
  target_compile_definitions(core PRIVATE XCG_VECTORS)
  # These come after the user's flags, and undo any fast math: the algorithm relies on NaN and
  # infinity, and linking with it would change how the whole process rounds.
  set(EXACT -O3 -fno-fast-math -fno-unsafe-math-optimizations -fno-finite-math-only)
  set(FLAGS ${EXACT} -ffp-contract=off -fno-math-errno -fno-strict-aliasing -fopenmp-simd
    -Wall -Wextra -Wno-psabi)
  if(MSVC) # clang, with Microsoft's form of command line
    list(TRANSFORM FLAGS PREPEND /clang:)
    list(TRANSFORM FLAGS REPLACE /clang:-Wall /W3)
  else()
    target_link_options(core PRIVATE ${EXACT})
  endif()
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU") # it does not align the stack for AVX
    list(APPEND FLAGS -Wa,-mbig-obj -Wa,-muse-unaligned-vector-move)
    target_link_options(core PRIVATE -static)
  endif()
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    list(APPEND WIDTHS 32 64)
    target_compile_definitions(core PRIVATE XCG_X86)
    set(FLAGS_32 -mavx2 -mfma)
    set(FLAGS_64 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
  endif()
  if(XCG_STRICT)
    list(APPEND FLAGS -Werror)
  endif()
  if(XCG_SANITIZE)
    list(APPEND FLAGS -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(core PRIVATE -fsanitize=address,undefined)
  endif()
else()
  set(FLAGS /fp:precise)
endif()
target_compile_options(core PRIVATE ${FLAGS})

foreach(WIDTH IN LISTS WIDTHS)
  add_library(kernels_${WIDTH} OBJECT ${CPP}/kernels.cpp)
  target_compile_definitions(kernels_${WIDTH} PRIVATE XCG_BYTES=${WIDTH})
  target_compile_options(kernels_${WIDTH} PRIVATE ${FLAGS} ${FLAGS_${WIDTH}})
  target_link_libraries(core PRIVATE kernels_${WIDTH})
endforeach()

install(TARGETS core LIBRARY DESTINATION xcg_backends/native)
