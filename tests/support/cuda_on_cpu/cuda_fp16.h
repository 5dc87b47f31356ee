// Takes the place of CUDA's header of this name.
using __half = _Float16;
inline float __half2float(__half value) { return value; }
