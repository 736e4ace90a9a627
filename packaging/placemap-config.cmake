# Defines placemap::placemap, the shared library, and placemap::static. placemap::companions and
# placemap::companions_static are the same with PLACEMAP_COMPANIONS defined. placemap::as_windows and
# placemap::as_windows_static also make a code base take its Windows path.
if(TARGET placemap::placemap)
  return()
endif()

get_filename_component(_placemap_prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)

add_library(placemap::placemap SHARED IMPORTED)
set_target_properties(placemap::placemap PROPERTIES
  IMPORTED_LOCATION "${_placemap_prefix}/lib/libplacemap_win32.so"
  INTERFACE_INCLUDE_DIRECTORIES "${_placemap_prefix}/include/placemap")

add_library(placemap::static STATIC IMPORTED)
set_target_properties(placemap::static PROPERTIES
  IMPORTED_LOCATION "${_placemap_prefix}/lib/libplacemap_win32.a"
  INTERFACE_INCLUDE_DIRECTORIES "${_placemap_prefix}/include/placemap"
  INTERFACE_LINK_LIBRARIES "pthread;dl;m;rt;util")

add_library(placemap::companions INTERFACE IMPORTED)
set_target_properties(placemap::companions PROPERTIES
  INTERFACE_LINK_LIBRARIES placemap::placemap INTERFACE_COMPILE_DEFINITIONS PLACEMAP_COMPANIONS)

add_library(placemap::companions_static INTERFACE IMPORTED)
set_target_properties(placemap::companions_static PROPERTIES
  INTERFACE_LINK_LIBRARIES placemap::static INTERFACE_COMPILE_DEFINITIONS PLACEMAP_COMPANIONS)

# The option and its path are one word, or CMake would merge this -include with another.
foreach(_placemap_kind "" _static)
  add_library(placemap::as_windows${_placemap_kind} INTERFACE IMPORTED)
  set_target_properties(placemap::as_windows${_placemap_kind} PROPERTIES
    INTERFACE_LINK_LIBRARIES placemap::companions${_placemap_kind}
    INTERFACE_COMPILE_DEFINITIONS PLACEMAP_AS_WINDOWS
    INTERFACE_INCLUDE_DIRECTORIES "${_placemap_prefix}/include/placemap/as-windows"
    INTERFACE_COMPILE_OPTIONS
      "$<$<COMPILE_LANGUAGE:C,CXX>:-include${_placemap_prefix}/include/placemap/placemap_as_windows.h>")
endforeach()

unset(_placemap_kind)
unset(_placemap_prefix)
