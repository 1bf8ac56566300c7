package lab

import "syscall"

// dieWithParent covers the tests that never clean up: those that time out or are interrupted.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGKILL }
