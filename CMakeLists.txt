cmake_minimum_required(VERSION 3.20)
project(twrc_torch LANGUAGES NONE)

install(DIRECTORY models/ DESTINATION twrc_torch/learning/models)
install(DIRECTORY train/ DESTINATION twrc_torch/training/recipes FILES_MATCHING PATTERN "*-*.yaml")

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "No GCC or Clang: twrc-torch will run on its much slower torch path.")
  return()
endif()
find_package(Threads REQUIRED)

# A library for each instruction set, so that no inline function built for one runs on another.
set(root ${CMAKE_CURRENT_SOURCE_DIR}/twrc_torch/kernels/csrc)
function(add_kernels name processor)
  file(GLOB sources CONFIGURE_DEPENDS ${root}/*.cpp ${root}/${processor}/*.cpp)
  add_library(${name} MODULE ${sources})
  set_target_properties(${name} PROPERTIES PREFIX "libtwrc_" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  target_include_directories(${name} PRIVATE ${root} ${root}/${processor})
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_compile_options(${name} PRIVATE -O2 -fno-math-errno -ffp-contract=fast ${ARGN})
  # GCC otherwise allocates each loop's registers apart, and the trellis spills more.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fira-region=one>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} DESTINATION twrc_torch/kernels)
endfunction()

add_kernels(portable cpu)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 cpu -mavx2 -mfma)
  add_kernels(avx512 cpu -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma)
endif()
add_kernels(emulated gpu -DTWRC_EMULATED)  # a GPU's own code is compiled on first use, by NVRTC
