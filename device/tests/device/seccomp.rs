//! Making the kernel refuse a system call. The engine's fault tests share this file.

#![allow(unsafe_code)]

/// Makes `call` fail with `errno` on this thread and on those that it starts: always, or if `flag`
/// is set in its third argument.
pub fn refuse(call: i64, flag: Option<i32>, errno: i32) {
    let op = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let load = |offset| op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0);
    let mut filter = [
        load(0),
        op(libc::BPF_JMP | libc::BPF_JEQ, call as u32, 3),
        load(32),
        op(libc::BPF_JMP | libc::BPF_JSET, flag.unwrap_or(0) as u32, flag.is_some().into()),
        op(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        op(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the program outlives the calls.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program), 0);
    }
}
