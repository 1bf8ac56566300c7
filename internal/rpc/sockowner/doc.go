// Package sockowner asks Linux which user owns the other end of a loopback TCP connection.
package sockowner
