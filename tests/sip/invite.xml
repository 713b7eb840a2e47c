<?xml version="1.0" encoding="UTF-8"?>
<!-- An INVITE and its ACK. The test puts in the status that must come. The whole answer is logged. -->
<scenario name="INVITE">
  <send retrans="500" start_txn="invite"><![CDATA[
    INVITE sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[sequence]
    From: <[user]>;tag=caller
    To: <sip:[service]@a.example>[to_tag]
    Call-ID: [call_id]
    CSeq: [sequence] INVITE
    Contact: <sip:caller@[contact]>
    Max-Forwards: 70
    Content-Type: [content_type]
    Content-Length: [len]

    BODY
  ]]></send>
  <recv response="100" optional="true" response_txn="invite"/>
  <recv response="STATUS" response_txn="invite">
    <action>
      <ereg regexp=".*" search_in="msg" assign_to="answer"/>
      <log message="[$answer]"/>
    </action>
  </recv>
  <send ack_txn="invite"><![CDATA[
    ACK sip:[service]@[remote_ip]:[remote_port][ack_parameter] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[sequence][ack_branch]
    From: <[user]>;tag=caller
    [last_To:]
    Call-ID: [call_id]
    CSeq: [sequence] ACK
    Max-Forwards: 70
    Content-Type: application/sdp
    Content-Length: [len]

    ANSWER
  ]]></send>
</scenario>
