// Package crash checks that one gateway loses nothing to kills, full disks, damaged files
// and long use.
package crash
