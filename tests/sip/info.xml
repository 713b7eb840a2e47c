<?xml version="1.0" encoding="UTF-8"?>
<!-- An INFO. The test puts in the status that must come. The whole answer is logged. -->
<scenario name="INFO">
  <send retrans="500"><![CDATA[
    INFO sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[sequence]
    From: <[user]>;tag=caller
    To: <sip:[service]@a.example>[to_tag]
    Call-ID: [call_id]
    CSeq: [sequence] INFO
    Max-Forwards: 70
    Info-Package: g.3gpp.mcptt-floor-request
    Content-Type: [content_type]
    Content-Length: [len]

    BODY
  ]]></send>
  <recv response="STATUS">
    <action>
      <ereg regexp=".*" search_in="msg" assign_to="answer"/>
      <log message="[$answer]"/>
    </action>
  </recv>
</scenario>
