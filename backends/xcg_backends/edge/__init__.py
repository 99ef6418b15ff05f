"""The user's arrays, trees and bounds, to vectors and back."""
