"""HTTP queries and the status page.

`app.create_app` makes the application from one of the `backends`, and `server.HttpServer` runs it.
A request passes `monitoring` and `guard`, and is answered by `predicting` or `learning`.
"""
