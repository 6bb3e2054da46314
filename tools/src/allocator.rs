//! Keeps glibc's allocator from holding on to memory.

/// By default each thread gets an arena, and each arena keeps megabytes that no other thread can use. Call this before
/// any thread starts.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "calls the C library")]
pub(crate) fn share_one_arena() {
    // SAFETY: it takes two integers, and no other thread is allocating yet.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn share_one_arena() {}
