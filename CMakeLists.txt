cmake_minimum_required(VERSION 3.19...3.30)
project(jsketch LANGUAGES CXX)

option(JSKETCH_CUDA "Build the CUDA kernels, if there is an nvcc" ON)
option(JSKETCH_ASAN "Build the kernels with AddressSanitizer" OFF)
option(JSKETCH_GOLDEN "Build the program that `make arm` runs" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast)
if(JSKETCH_ASAN)
  add_compile_options(-fsanitize=address -fno-omit-frame-pointer -g -O1)
  add_link_options(-fsanitize=address)
endif()

# The library is loaded with ctypes and uses no Python API, so one build serves every Python.
set(KERNELS "${CMAKE_CURRENT_SOURCE_DIR}/jsketch/kernels")
include_directories("${KERNELS}")
add_library(native MODULE "${KERNELS}/runtime/ffi.cc")
set_target_properties(native PROPERTIES PREFIX "lib" OUTPUT_NAME jsketch SUFFIX ".so")
target_include_directories(native SYSTEM PRIVATE "${JAXLIB}/include")
install(TARGETS native LIBRARY DESTINATION jsketch/kernels/runtime)

# A checkout uses the installed library only if this matches its own sources. See loading.py.
file(GLOB_RECURSE SOURCES "${KERNELS}/*.h" "${KERNELS}/*.cc")
foreach(source IN LISTS SOURCES)
  file(SHA256 "${source}" digest)
  list(APPEND DIGESTS ${digest})
endforeach()
list(SORT DIGESTS)
string(SHA256 DIGEST "${DIGESTS}")
target_compile_definitions(native PRIVATE JSKETCH_SOURCES="${DIGEST}")

function(add_isa name)
  add_library(${name} OBJECT "${KERNELS}/runtime/isa.cc")
  target_compile_definitions(${name} PRIVATE JSKETCH_ISA=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(native PRIVATE ${name})
endfunction()

add_isa(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(native PRIVATE JSKETCH_X86)
  add_isa(avx2 -mavx2 -mfma -mf16c)
  add_isa(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
endif()

# Not by CMake's own support for CUDA, under which a failure would cost the C++ kernels too.
if(JSKETCH_CUDA)
  add_custom_target(cuda ALL COMMAND "${Python_EXECUTABLE}"
                    "${CMAKE_CURRENT_SOURCE_DIR}/tools/build_cuda.py" "${CMAKE_BINARY_DIR}/cuda")
else()
  file(WRITE "${CMAKE_BINARY_DIR}/cuda/libjsketch_cuda.txt" "the build was told to skip them\n")
endif()
install(DIRECTORY "${CMAKE_BINARY_DIR}/cuda/" DESTINATION jsketch/kernels/runtime)

if(JSKETCH_GOLDEN)
  add_executable(golden tools/arm/golden.cc)
  target_link_libraries(golden PRIVATE portable)
endif()
