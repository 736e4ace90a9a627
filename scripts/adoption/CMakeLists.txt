cmake_minimum_required(VERSION 3.13)
project(adoption CXX)
set(CMAKE_CXX_STANDARD 17)
add_compile_options(-Wall -Wextra -Werror)
add_compile_definitions(UNICODE)

find_package(placemap 0.1 REQUIRED)

add_executable(shared named.cpp)
target_link_libraries(shared placemap::placemap)
add_executable(static named.cpp)
target_link_libraries(static placemap::static)
add_executable(companions named.cpp)
target_link_libraries(companions placemap::companions)
