// Package observe checks the probes, the doctor and the status page against real servers,
// the kernel and a browser.
package observe
