# The optional native kernels: the same source as one library for each instruction set.
# jaxhq/native/library.py picks among them when it runs, so nothing here asks what this machine has.
cmake_minimum_required(VERSION 3.18)
project(jaxhq LANGUAGES CXX)

option(JAXHQ_STRICT "Take warnings as errors" OFF)
option(JAXHQ_SANITIZE "Build with the address and undefined-behaviour sanitisers" OFF)
set(JAXHQ_PORTABLE_WIDTH "" CACHE STRING "Doubles a vector in the portable library, for tests")

if(WIN32 OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The native kernels need GCC or Clang, on Linux or macOS.")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# A library's name holds a digest of its source, so that Python never loads a stale one.
file(GLOB files CONFIGURE_DEPENDS jaxhq/native/cpp/*.cpp jaxhq/native/cpp/*.hpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${files})
set(digests "")
foreach(path IN LISTS files)
  file(SHA256 ${path} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 digest "${digests}")
string(SUBSTRING ${digest} 0 12 digest)

find_package(Threads REQUIRED)

function(add_kernels name)
  add_library(${name} MODULE ${files})
  set_target_properties(${name} PROPERTIES
    PREFIX "" SUFFIX "-${digest}.so" CXX_VISIBILITY_PRESET hidden)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  # The kernels read arrays of vectors as arrays of their numbers.
  target_compile_options(${name} PRIVATE ${ARGN} -ffp-contract=fast -fno-strict-aliasing)
  if(JAXHQ_STRICT)
    target_compile_options(${name} PRIVATE -Wall -Wextra -Werror)
  endif()
  if(JAXHQ_SANITIZE)
    set(sanitisers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${sanitisers} -O1 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${sanitisers})
  endif()
  install(TARGETS ${name} DESTINATION jaxhq/native/lib)
endfunction()

if(JAXHQ_PORTABLE_WIDTH)
  add_kernels(portable -DJAXHQ_WIDTH=${JAXHQ_PORTABLE_WIDTH} -Wno-psabi)
else()
  add_kernels(portable)
endif()
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
endif()
