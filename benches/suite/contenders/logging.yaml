# Traffic Server's access log, with the fields of Riffle's.
logging:
  formats:
    - name: json
      format: '{"time":"%<cqtq>","client":"%<chi>","protocol":"%<cqpv>","method":"%<cqhm>","url":"%<cqup>","range":"%<{Range}cqh>","user_agent":"%<{User-Agent}cqh>","status":%<pssc>,"cache":"%<crc>","bytes":%<pscl>,"seconds":%<ttmsf>}'
  logs:
    - filename: access
      format: json
      mode: ascii
