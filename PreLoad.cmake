# On Windows without Visual Studio, CMake would choose NMake and fail before it reads the project.
# With Ninja it goes on, finds no compiler, and leaves the core out as it does elsewhere.
if(CMAKE_HOST_WIN32 AND SKBUILD AND NOT DEFINED ENV{CMAKE_GENERATOR}
    AND NOT "$ENV{CMAKE_ARGS}" MATCHES "-G")
  set(CMAKE_GENERATOR Ninja CACHE INTERNAL "")
endif()
