// Package access tests grants, tokens and the API over TLS, through the real program.
package access
