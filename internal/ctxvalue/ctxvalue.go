// Package ctxvalue carries one value of each type in a context. Use it to pass
// something through a released interface, and through users' wrappers of it.
package ctxvalue

import "context"

type key[T any] struct{}

// With returns a context that carries value.
func With[T any](ctx context.Context, value T) context.Context {
	return context.WithValue(ctx, key[T]{}, value)
}

// From returns the value of type T that ctx carries, or the zero value.
func From[T any](ctx context.Context) T {
	value, _ := ctx.Value(key[T]{}).(T)
	return value
}
