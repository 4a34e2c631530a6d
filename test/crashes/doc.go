// Package crashes checks that work which kills its process is set aside, and that
// its neighbours are not.
package crashes
