// Replacements for the functions through which CuPy reaches the CUDA runtime and driver.
// Each has the signature of the Cython function it replaces. Device memory is host memory.
#include <Python.h>

#include <cstdlib>
#include <cstring>

namespace {
PyObject* python_side;  // the Device object of device.py
int current_device = 0;
constexpr size_t ALIGNMENT = 512;
constexpr int DEVICE_TO_DEVICE = 3;
enum Attribute { MAX_THREADS = 1, WARP_SIZE = 10, MULTIPROCESSORS = 16, MAJOR_VERSION = 75 };
}  // namespace

extern "C" {

void connect_to(PyObject* device) { python_side = Py_NewRef(device); }

PyObject* do_nothing() { Py_RETURN_NONE; }
int answer_zero() { return 0; }
intptr_t make_handle() {
  static intptr_t last = 1000;
  return ++last;
}

PyObject* record_event(intptr_t event, intptr_t stream) {
  return PyObject_CallMethod(python_side, "follow", "nn", event, stream);
}

PyObject* wait_for_event(intptr_t stream, intptr_t event) {
  return PyObject_CallMethod(python_side, "follow", "nn", stream, event);
}

PyObject* synchronize(intptr_t handle) {
  return PyObject_CallMethod(python_side, "synchronize", "n", handle);
}

PyObject* synchronize_device() { return PyObject_CallMethod(python_side, "synchronize", nullptr); }

PyObject* report_done() { return PyLong_FromLong(0); }

int count_devices() { return 2; }
int get_device() { return current_device; }
PyObject* set_device(int device) {
  current_device = device;
  Py_RETURN_NONE;
}

int get_attribute(int attribute) {
  switch (attribute) {
    case MAX_THREADS: return 1024;
    case WARP_SIZE: return 32;
    case MULTIPROCESSORS: return 4;
    case MAJOR_VERSION: return 8;
    default: return 0;
  }
}

// New memory is all ones, which reads as NaN, so that a read of unwritten memory shows.
static intptr_t new_block(size_t bytes) {
  const size_t rounded = (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
  void* block = std::aligned_alloc(ALIGNMENT, rounded);
  return reinterpret_cast<intptr_t>(std::memset(block, 0xff, rounded));
}

intptr_t allocate(size_t bytes) {
  const intptr_t block = new_block(bytes);
  Py_XDECREF(PyObject_CallMethod(python_side, "allocated", "nni", block, bytes, current_device));
  return block;
}

intptr_t allocate_pinned(size_t bytes) {
  const intptr_t block = new_block(bytes);
  Py_XDECREF(PyObject_CallMethod(python_side, "pinned", "nn", block, bytes));
  return block;
}

PyObject* release(void* block) {
  std::free(block);
  return PyObject_CallMethod(python_side, "released", "n", block);
}

PyObject* copy_bytes(void* to, void* from, size_t bytes, int direction) {
  std::memmove(to, from, bytes);
  return PyObject_CallMethod(python_side, "copied", "inn", direction, to, bytes);
}

PyObject* copy_later(void* to, void* from, size_t bytes, int direction, intptr_t stream) {
  std::memmove(to, from, bytes);
  return PyObject_CallMethod(python_side, "copied", "innn", direction, to, bytes, stream);
}

PyObject* copy_between_devices(void* to, int, void* from, int, size_t bytes) {
  return copy_bytes(to, from, bytes, DEVICE_TO_DEVICE);
}

PyObject* fill_bytes(void* block, int value, size_t bytes) {
  std::memset(block, value, bytes);
  Py_RETURN_NONE;
}

PyObject* describe_pointer(intptr_t pointer) {
  return PyObject_CallMethod(python_side, "describe", "in", current_device, pointer);
}

// A module's "image" is its number in Device.sources, in decimal.
intptr_t load_module(PyObject* image) { return std::atol(PyBytes_AsString(image)); }

intptr_t find_kernel(intptr_t module, PyObject* name) {
  PyObject* handle = PyObject_CallMethod(python_side, "find_kernel", "nO", module, name);
  if (handle == nullptr) return 0;
  const intptr_t number = PyLong_AsSsize_t(handle);
  Py_DECREF(handle);
  return number;
}

PyObject* launch_kernel(intptr_t kernel, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                        unsigned threads, unsigned threads_y, unsigned threads_z,
                        unsigned shared_bytes, intptr_t stream, intptr_t arguments) {
  const bool flat = blocks_y * blocks_z * threads_y * threads_z == 1;
  if (!flat || shared_bytes != 0 || blocks == 0 || threads == 0 || threads > 1024)
    return PyErr_Format(PyExc_ValueError, "the stand-in runs 1-D grids without dynamic memory");
  return PyObject_CallMethod(python_side, "launch", "nIInni", kernel, blocks, threads, arguments,
                             stream, current_device);
}
}
