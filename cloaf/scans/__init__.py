"""Scans and multi-view captures of people.

A *subject* is a person who was scanned, and a *sequence* is one recording of them. A scan's *registration* is the body
model fitted to it. The *bare* body is that mesh, as opposed to a learned body, which also has the clothes.
"""
