# {{ command }}
# The size of "media" is the router's room of {{ room }} bytes of media, with the headers of its objects.
vcl 4.1;
import std;

{% for upstream in upstreams %}
backend next{{ loop.index }} {
    .host = "{{ upstream.address }}";
}
{% endfor %}

sub vcl_recv {
    if (req.url == "/ready") {
        std.log("ready");
        return (synth(204));
    }
    set req.http.X-Asked = std.real(time = now);
    set req.http.X-Key = req.url + " " + req.http.Range;
    return (hash);
}

# A range is a segment, and is stored as one.
sub vcl_hash {
    hash_data(req.http.X-Key);
    return (lookup);
}

sub vcl_backend_fetch {
    if (bereq.http.X-Key ~ " bytes=") {
        set bereq.http.Range = regsub(bereq.http.X-Key, "^\S+ ", "");
    }
{% for upstream in upstreams %}
    {{ "if" if loop.first else "elsif" }} (bereq.url ~ "^/{{ upstream.origin }}/") {
        set bereq.backend = next{{ loop.index }};
        set bereq.url = regsub(bereq.url, "^/[^/]+", "{{ upstream.prefix }}");
    }
{% endfor %}
}

sub vcl_backend_response {
    set beresp.do_stream = true;
    set beresp.http.X-Arrived = std.real(time = now);
    std.collect(beresp.http.Cache-Status);
    if (beresp.status == 206) {
        set beresp.http.X-Range = beresp.http.Content-Range;
        set beresp.ttl = 1d;
    }
    if (beresp.status >= 400 || std.integer(beresp.http.Content-Length, 0) > {{ room }}) {
        set beresp.uncacheable = true;
    } elsif (bereq.url ~ "{{ reserved }}") {
        set beresp.storage = storage.reserve;
        set beresp.do_gzip = beresp.http.Content-Type == "application/dash+xml";
    } else {
        set beresp.storage = storage.media;
        std.log("stored " + beresp.http.Content-Length + " " + bereq.http.X-Key);
    }
    return (deliver);
}

# A hit on what had not fully arrived has shared another request's fetch.
sub vcl_deliver {
    if (resp.http.Cache-Status) {
        set resp.http.Cache-Status += ", ";
    }
    if (obj.hits == 0) {
        set resp.http.Cache-Status += {""{{ name }}"; fwd=uri-miss"};
    } elsif (resp.is_streaming || std.real(req.http.X-Asked, 0) < std.real(resp.http.X-Arrived, 0)) {
        set resp.http.Cache-Status += {""{{ name }}"; fwd=uri-miss; collapsed"};
    } else {
        set resp.http.Cache-Status += {""{{ name }}"; hit"};
    }
    if (resp.http.X-Range) {
        set resp.http.Content-Range = resp.http.X-Range;
    }
    unset resp.http.X-Range;
    unset resp.http.X-Arrived;
    unset resp.http.X-Varnish;
    unset resp.http.Via;
}
